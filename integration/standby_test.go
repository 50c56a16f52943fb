package integration

import (
	"net/http"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestTheServersOwnRefusalsGetNoKey(t *testing.T) {
	standby := "handle_errors {\n" + Shortcut(WithKey+"method POST") + "}\n"
	e := StartSite(t, "respond 403\n"+standby)
	wantRefusal(e.From(PublicPeer, "Host: "), http.StatusBadRequest)
	wantRefusal(e.From(PublicPeer, "Host: .."), http.StatusBadRequest)
	wantRefusal(e.Send(PublicPeer, strings.Repeat("A", 33)+" /tenant"), http.StatusMethodNotAllowed)

	e.Load(Config("", "error 400\n"+standby))
	e.From(PublicPeer).WantHeader(headerAuthorization, backendKey)

	// This is how Caddy keeps a client from using another host's handshake to dodge a client certificate.
	e, config := startTLSSite(t, "servers {\nstrict_sni_host on\n}\n", Shortcut(WithKey)+standby)
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: config}}
	wantRefusal(e.Do(client, "POST", "https://"+e.Addr+"/tenant"), http.StatusMisdirectedRequest)
}
