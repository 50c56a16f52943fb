package integration

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// The plugin registers its order after ours, so it sorts between the two proxies.
func init() {
	httpcaddyfile.RegisterDirectiveOrder("plugin_guard", httpcaddyfile.Before, "reverse_proxy")
}

const (
	users     = " {\nu $2a$04$eb02gzrp67Byrsw411UgjOA6xOX6P2qEi/qbWAteLJQ/vATsxivAq\n}\n"
	basicAuth = "basic_auth" + users
	password  = "Authorization: Basic dTpw"
)

func startOrdered(t *testing.T, order, site string) *Edge {
	t.Helper()
	e := StartSite(t, "") // adaptation logs to the config that is running
	e.Load(WithGlobals(order, Config("", site)))
	return e
}

func wantRefusal(x Exchange, status int) {
	x.T.Helper()
	if x.Status != status || x.Upstream != nil {
		x.T.Errorf("got %d, want %d; forwarded: %t", x.Status, status, x.Upstream != nil)
	}
}

func TestAnOrderedGuardRunsFirst(t *testing.T) {
	guarded := Shortcut(WithKey) + basicAuth
	for _, order := range []string{
		"order basic_auth before reverse_proxy",
		"order basic_auth before contember_proxy",
		"order basic_auth before reverse_proxy\norder header before reverse_proxy",
		"order header after contember_proxy\norder basic_auth before reverse_proxy",
		"order reverse_proxy last\norder basic_auth after file_server",
		"order basic_auth before reverse_proxy\norder contember_proxy before reverse_proxy",
	} {
		for _, site := range []string{guarded, "handle {\n" + guarded + "}", "handle /a {\n" + Shortcut(WithKey) + "}\n" + guarded} {
			t.Log(order, site)
			e := startOrdered(t, order, site)
			wantRefusal(e.From(PublicPeer), http.StatusUnauthorized)
			e.From(PublicPeer, password).WantHeader(headerAuthorization, backendKey)
			wantWarning(t)
		}
	}
	wantRefusal(startOrdered(t, "order plugin_guard before reverse_proxy", Shortcut(WithKey)+"plugin_guard").From(PublicPeer), 402)
}

func TestAGuardThatAPluginOrdersIsNamedWithItsRemedy(t *testing.T) {
	site := Shortcut(WithKey) + "plugin_guard"
	startOrdered(t, "", site)
	_, remedy, _ := strings.Cut(LogLine(t, "plugin_guard, so the engine's requests skip"), "order option: ")
	remedy, _, _ = strings.Cut(remedy, ".")
	wantRefusal(startOrdered(t, remedy, site).From(PublicPeer), http.StatusPaymentRequired)
	wantWarning(t)
}

func TestAnExplicitOrderIsObeyed(t *testing.T) {
	for _, order := range []string{
		"order contember_proxy first\norder basic_auth before reverse_proxy",
		"order basic_auth before reverse_proxy\norder contember_proxy before basic_auth",
		"order basic_auth before reverse_proxy\norder contember_proxy after metrics",
		"order basic_auth after contember_proxy\norder header before reverse_proxy",
	} {
		t.Log(order)
		startOrdered(t, order, Shortcut(WithKey)+basicAuth).From(PublicPeer).WantHeader(headerAuthorization, backendKey)
		wantWarning(t, "runs before authentication")
	}
}

func TestAnUnusedOrderIsQuietAndStaysInItsCaddyfile(t *testing.T) {
	before, _ := adapt(Shortcut(WithKey) + basicAuth + "plugin_guard")
	startOrdered(t, "order basic_auth before reverse_proxy", Shortcut(WithKey)).From(PublicPeer).WantHeader(headerAuthorization, backendKey)
	wantWarning(t)
	if after, err := adapt(Shortcut(WithKey) + basicAuth + "plugin_guard"); err != nil || after != before || !strings.Contains(after, "plugin_guard") {
		t.Errorf("another Caddyfile changed (%v):\n%s\n%s", err, before, after)
	}
}

func TestTheEdgeDoesNotFollowReverseProxyPastAGuard(t *testing.T) {
	e := startOrdered(t, "order reverse_proxy first", Shortcut(WithKey)+basicAuth)
	wantRefusal(e.From(PublicPeer), http.StatusUnauthorized)
	wantWarning(t, "moves reverse_proxy", "order contember_proxy before reverse_proxy")
}
