package contember

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddy-contember/caddy-contember/internal/client"
	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// FuzzConnectionHeader checks our reading of the header against reverse_proxy's.
func FuzzConnectionHeader(f *testing.F) {
	f.Add("Upgrade,\tx-contember-client-IP")
	h := &clientHeaders{country: "X-Geo"}
	f.Fuzz(func(t *testing.T, text string) {
		if strings.ContainsAny(text, "\r\n") { // no server lets these into a header
			return
		}
		r := &http.Request{Header: http.Header{"Connection": {text, "Upgrade"}}}
		h.inject(r, &client.Client{IP: PublicPeer, Country: "CZ"})
		connection := strings.Join(r.Header["Connection"], ",")
		for name := range strings.SplitSeq(connection, ",") {
			r.Header.Del(strings.Trim(name, " \t"))
		}
		if r.Header[headerClientIP] == nil || r.Header[headerClientUserAgent] == nil || r.Header["X-Geo"] == nil || !strings.HasSuffix(connection, "Upgrade") {
			t.Fatalf("Connection: %q left %v", text, r.Header)
		}
	})
}

func TestAddingToOneHeaderLeavesTheOtherAlone(t *testing.T) {
	r := &http.Request{Header: http.Header{}}
	new(clientHeaders).inject(r, &client.Client{IP: PublicPeer, UserAgent: "real"})
	r.Header.Add(headerClientIP, ForgedIP)
	if got := r.Header.Get(headerClientUserAgent); got != "real" {
		t.Errorf("the User-Agent became %q", got)
	}
}
