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

func TestAGuardsErrorThatReachesAKeyedEdgeIsNamed(t *testing.T) {
	const auth, gate, edge = "basic_auth [ u $2a$04$x ]; ", "forward_auth app:1 [ uri / ]; ", "contember_proxy e:1 KEY; "
	const standby = " [ contember_proxy f:1 KEY ]"
	for site, guard := range map[string]string{
		auth + edge + "handle_errors" + standby:                                                         "authentication",
		auth + edge + "handle_errors 4xx 502" + standby:                                                 "authentication",
		auth + "reverse_proxy e:1; handle_errors" + standby:                                             "authentication",
		auth + edge + "handle_errors [ invoke a ] ]; &(a) [ EDGE; reverse_proxy f:1":                    "authentication",
		gate + edge + "handle_errors 502" + standby:                                                     "forward_auth app:1",
		auth + gate + edge + "handle_errors 5xx" + standby:                                              "forward_auth app:1",
		auth + gate + edge + "handle_errors [ " + auth + "contember_proxy f:1 KEY ]":                    "forward_auth app:1",
		"error /export* closed; " + edge + "handle_errors 5xx" + standby:                                "status 500",
		"route [ plugin_guard; " + edge + "header A b ]; handle_errors 502" + standby:                   "plugin_guard",
		"error /a/* 403; " + edge + "handle_errors [ contember_proxy /a/b/tenant* f:1 KEY ]":            "status 403",
		edge + "handle_errors" + standby:                                                                "",
		"respond /export* 403; " + edge + "handle_errors" + standby:                                     "",
		auth + edge + "handle_errors 502 503 504" + standby:                                             "",
		auth + edge + "handle_errors [ @down `{err.status_code} == 502`; handle @down" + standby + " ]": "",
		auth + edge + "handle_errors [ " + auth + "contember_proxy f:1 KEY ]":                           "",
		auth + edge + "handle_errors [ respond {err.status_code} ]":                                     "",
		"error /a/* 403; " + edge + "handle_errors [ contember_proxy /tenant* f:1 KEY ]":                "",
	} {
		eachServerShape(t, site, func(t *testing.T) {
			if guard == "" {
				wantWarning(t)
			} else {
				wantWarning(t, guard, "skip that guard", "lb_policy first, lb_retries 1 and fail_duration 30s")
			}
		})
	}
}

func TestTheManualsStandbyKeepsEveryGuard(t *testing.T) {
	_, block, _ := strings.Cut(ReadFile(t, "../docs/configuration.md"), "### A standby engine")
	block = strings.NewReplacer("caddyfile\n", "", "engine:4000", DeadAddr, "standby:4000", "UPSTREAM", "api_key {file.contember.key}", flagSessions).
		Replace(strings.Split(block, "```")[1])

	e := startEcho(t, basicAuth+block)
	wantRefusal(e.Post(signInBody), http.StatusUnauthorized)
	for range 2 { // the first finds the engine down
		x := e.Post(signInBody, password)
		x.WantHeader(headerAuthorization, backendKey)
		x.WantBody(flaggedBody)
	}
	e.Load(Config("", "forward_auth "+DeadAddr+" {\nuri /\n}\n"+block))
	wantRefusal(e.Post(signInBody), http.StatusBadGateway)
	wantWarning(t)
}
