package integration

import (
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddy-contember/caddy-contember/internal/check"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// seesClientAt is a proxy that appends the address from which it sees check.
func seesClientAt(address string) proxyFunc {
	return func(_ http.ResponseWriter, r *http.Request) bool {
		r.Header.Add(headerForwardedFor, address)
		return true
	}
}

func TestCheckNeverPassesAProxyAsTheClient(t *testing.T) {
	for mistake, options := range map[string]string{
		"is missing from trusted_proxies":                      WithKey,
		"does not send the header that client_ip_header names": trustsBalancer + "client_ip_header X-Client",
		"trusted_hops is wrong":                                trustsBalancer + "trusted_hops 7",
	} {
		line := checkThrough(t, Shortcut(options), seesClientAt(PublicPeer), "--client-ip", PublicPeer)["addresses"]
		wantLine(t, line, check.Fail, "recorded "+balancer+", not "+PublicPeer+".*"+mistake)
		line = checkThrough(t, Shortcut(options), seesClientAt(PublicPeer))["addresses"]
		wantLine(t, line, check.Warn, "^not proven: .*"+balancer+".*If that is a proxy's.*share one rate limit.*outside.*--client-ip")
	}

	// The remedy.
	wantLine(t, checkThrough(t, Shortcut(trustsBalancer), seesClientAt(PublicPeer))["addresses"], check.Warn, "^not proven")
	for _, spelling := range []string{PublicPeer, "::ffff:" + PublicPeer, PublicPeer + "\r\n"} {
		wantLine(t, checkThrough(t, Shortcut(trustsBalancer), seesClientAt(PublicPeer), "--client-ip", spelling)["addresses"], check.Pass, PublicPeer)
	}
}

func TestAllowDoesNotPassAForgedAddressAsTheClient(t *testing.T) {
	lines := checkThrough(t, Shortcut(trustsBalancer), passesOn, "--client-ip", PublicPeer, "--allow", "forwarded_for")
	wantLine(t, lines["addresses"], check.Fail, "recorded 192.0.2.77, not "+PublicPeer)
}

func TestCheckKnowsAClientsNetwork(t *testing.T) {
	const client = "2001:db8:1:2345::7"
	for _, c := range []struct {
		prefix, seen string
		want         check.Status
		says         string
	}{
		{"128", client, check.Pass, "recorded " + client + ", which"},
		{"64", client, check.Pass, "recorded 2001:db8:1:2345::, .*network of " + client},
		{"56", client, check.Pass, "recorded 2001:db8:1:2300::"},
		{"48", client, check.Pass, "recorded 2001:db8:1::"},
		{"64", "2001:db8:1:2346::7", check.Fail, "not " + client},
		{"64", "2001:db8::9", check.Warn, "not proven.*so wide"}, // a proxy, though it looks like the client's /32
	} {
		lines := checkThrough(t, Shortcut(trustsBalancer+"ipv6_prefix "+c.prefix), seesClientAt(c.seen), "--client-ip", client)
		wantLine(t, lines["addresses"], c.want, c.says)
	}
}

func TestTheAddressThatCheckConnectsToProvesNothing(t *testing.T) {
	for _, flags := range [][]string{nil, {"--client-ip", "127.0.0.1"}} {
		wantLine(t, checkThrough(t, Shortcut(WithKey), nil, flags...)["addresses"], check.Warn, "not proven.*a proxy at --edge would have it too")
	}
}

func TestCheckPassesItsOwnEndOfTheConnection(t *testing.T) {
	e := startChecked(t, Shortcut(trustsBalancer))
	listener, err := net.Listen("tcp", "127.0.0.2:0")
	if err != nil {
		t.Skip(err)
	}
	front := &httptest.Server{Listener: listener, Config: &http.Server{Handler: proxyTo(e, balancer, appends)}}
	front.Start()
	defer front.Close()
	wantLine(t, checkLines(t, front.URL, e.Upstream.URL)["addresses"], check.Pass, "127.0.0.1, which is this machine's end")
}

// On Debian, the machine's own name leads to 127.0.1.1.
func TestLoopbackProvesNothingThroughAHostName(t *testing.T) {
	e := startChecked(t, Shortcut(trustsBalancer))
	front := httptest.NewServer(proxyTo(e, balancer, seesClientAt("127.0.0.9")))
	defer front.Close()
	byName := strings.Replace(front.URL, "127.0.0.1", "localhost", 1)
	wantLine(t, checkLines(t, byName, e.Upstream.URL, "--client-ip=127.0.0.9")["addresses"], check.Warn, "would have it too")
}
