package contember

import (
	"io"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
)

// The transport reads in a goroutine of its own, and so must not look at the original, which a handler may be changing.
func TestTheBodyIsChosenBeforeTheTransportReads(t *testing.T) {
	r := httptest.NewRequest("POST", "/tenant", strings.NewReader("as sent"))
	out, _ := copyForEngine(r, new(client.State))
	r.Body = io.NopCloser(strings.NewReader("from a guard"))
	out.Sending(proxies.Attempt{Request: &out.request})
	r.Body = io.NopCloser(strings.NewReader("too late"))
	if body, _ := io.ReadAll(out.request.Body); string(body) != "from a guard" {
		t.Errorf("read %q", body)
	}
}
