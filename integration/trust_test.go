package integration

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestClientIPCases(t *testing.T) {
	for line := range strings.Lines(ReadFile(t, "testdata/client-ip-cases.jsonl")) {
		var c struct {
			Name, Peer, Client string
			XFF                []string
			TrustedProxies     []string `json:"trusted_proxies"`
			TrustPrivate       bool     `json:"trust_private"`
		}
		if err := json.Unmarshal([]byte(line), &c); err != nil {
			t.Fatal(err)
		}
		t.Run(c.Name, func(t *testing.T) {
			options := fmt.Sprintf("trusted_proxies %q\n", strings.Join(c.TrustedProxies, ","))
			site := options + "trust_private on"
			if !c.TrustPrivate {
				options, site = options+"trust_private off", options
			}
			var headers []string
			for _, value := range c.XFF {
				headers = append(headers, "X-Forwarded-For: "+value)
			}
			x := StartEdge(t, options).From(c.Peer, headers...)
			x.WantHeader(headerClientIP, c.Client)
			x.WantHeader(headerForwardedFor, c.Client)

			wantOneClient(t, "", strings.Split(site, "\n"), c.Peer, headers, c.Client, c.Client)
		})
	}
}

func TestUnreadableEntries(t *testing.T) {
	e := StartEdge(t, "")
	for _, entry := range []string{
		"198.51.100.5:", "198.51.100.5:http", "198.51.100.5:_", "198.51.100.5%eth0", "198.51.100.5/32", "198.51.100",
		"198.51.100.5 10.0.0.7", "[2001:db8::5", "[2001:db8::5]x", "[]", `"198.51.100.5"`, "0xc6336405", "example.com",
		"0.0.0.0:80", "::", "[::]:80", "::ffff:0.0.0.0", "2001:db8::5:https",
	} {
		e.From(PrivatePeer, "X-Forwarded-For: "+ForgedIP+", "+entry).WantHeader(headerClientIP, PrivatePeer)
	}
}

func TestForwardedHeader(t *testing.T) {
	e := StartEdge(t, "client_ip_header forwarded")
	for value, want := range map[string]string{
		`for=198.51.100.5`:                                  PublicPeer,
		`For="198.51.100.5:4711"`:                           PublicPeer,
		`for="198.51.100.5:_port-1"`:                        PublicPeer,
		`proto=https;for=198.51.100.5;by=203.0.113.43`:      PublicPeer,
		`for=198.51.100.5 ; proto=https;`:                   PublicPeer,
		`for="[2001:DB8:cafe::17]:4711"`:                    "2001:db8:cafe::17",
		`for="[2001:db8:cafe::17]"`:                         "2001:db8:cafe::17",
		`for=192.0.2.66, for=198.51.100.5, for=10.0.0.7`:    PublicPeer,
		"for=192.0.2.66\nfor=198.51.100.5\nfor=10.0.0.7":    PublicPeer,
		`for=198.51.100.5;host="a, for=192.0.2.66"`:         PublicPeer,
		`for=198.51.100.5;host="a;for=192.0.2.66"`:          PublicPeer,
		`for=198.51.100.5;host="a\", for=192.0.2.66;x=\"b"`: PublicPeer,
		`for=198.51.100.5;host="a\\"`:                       PublicPeer,
		`for="192.0.2.66, for=198.51.100.5`:                 PublicPeer,
		`for=192.0.2.66;x="\, for="[2001:db8::5]"`:          "2001:db8::5",
		`for=192.0.2.66, for=unknown`:                       PrivatePeer,
		`for=192.0.2.66, for="_hidden"`:                     PrivatePeer,
		`for=192.0.2.66, proto=https`:                       PrivatePeer,
		`for=192.0.2.66;for=198.51.100.5`:                   PrivatePeer,
		`for=192.0.2.66, for=198.51.100.5"`:                 PrivatePeer,
		`for=192.0.2.66;host=a"b`:                           PrivatePeer,
		`for=192.0.2.66;host=a"b"`:                          PrivatePeer,
		`for=192.0.2.66;"a"=b`:                              PrivatePeer,
		`for=192.0.2.66;junk`:                               PrivatePeer,
		`198.51.100.5`:                                      PrivatePeer,
	} {
		headers := []string{"X-Forwarded-For: " + ForgedIP}
		for line := range strings.SplitSeq(value, "\n") {
			headers = append(headers, "Forwarded: "+line)
		}
		if got := e.From(PrivatePeer, headers...).Upstream.Header.Get(headerClientIP); got != want {
			t.Errorf("Forwarded: %s\ngave %s, want %s", value, got, want)
		}
	}
}

func TestClientIPHeader(t *testing.T) {
	for _, name := range []string{"CF-Connecting-IP", "x-real-ip", "X-Contember-Client-IP"} {
		e := StartEdge(t, "client_ip_header "+name)
		e.From(PrivatePeer, name+": "+PublicPeer, "X-Forwarded-For: "+ForgedIP).WantHeader(headerClientIP, PublicPeer)
		e.From(PrivatePeer, "X-Forwarded-For: "+ForgedIP).WantHeader(headerClientIP, PrivatePeer)
		e.From(PublicPeer, name+": "+ForgedIP).WantHeader(headerClientIP, PublicPeer)
	}
}

func TestTrustedProxiesSpellings(t *testing.T) {
	t.Setenv("RANGES", "203.0.113.0/24, 198.18.0.7,2001:db8:1::/48")
	file := WriteFile(t, t.TempDir()+"/ranges", "\ufeff198.19.0.0/16\r\n::ffff:100.64.0.0/112\r\n")
	e := StartEdge(t, "trust_private off\ntrusted_proxies {env.RANGES} {env.UNSET_RANGES}\ntrusted_proxies private_ranges, {file."+file+"}")
	for _, peer := range []string{"203.0.113.9", "198.18.0.7", "2001:db8:1::1", "10.1.1.1", "198.19.1.1", "100.64.0.1"} {
		e.From(peer, "X-Forwarded-For: "+PublicPeer).WantHeader(headerClientIP, PublicPeer)
	}
	for _, peer := range []string{"198.18.0.8", "169.254.0.1", "100.65.0.1"} {
		e.From(peer, "X-Forwarded-For: "+ForgedIP).WantHeader(headerClientIP, peer)
	}
}

func TestTrustedProxiesInCaddysSpelling(t *testing.T) {
	const option = "trusted_proxies static 203.0.113.0/24 private_ranges"
	for _, site := range []string{Shortcut(option), Proxied(option), clientBlock(option) + Shortcut("")} {
		StartSite(t, site).From(balancer, throughFront).WantHeader(headerClientIP, PublicPeer)
	}
	if _, err := adapt(Shortcut("trusted_proxies static")); !strings.Contains(fmt.Sprint(err), "trusted_proxies: needs a value") {
		t.Error(err)
	}
}

func TestTrustedProxiesSource(t *testing.T) {
	chain := "X-Forwarded-For: " + ForgedIP + ", " + PublicPeer + ", 203.0.113.8"
	e := StartEdge(t, "trusted_proxies_source static 203.0.113.0/24\ntrust_private off")
	e.From("203.0.113.9", chain).WantHeader(headerClientIP, PublicPeer)
	e.From(PrivatePeer, chain).WantHeader(headerClientIP, PrivatePeer)

	e.Reload("trusted_proxies_source changing")
	for _, step := range []struct{ ranges, client string }{
		{"", "203.0.113.9"},
		{"203.0.113.0/24", PublicPeer},
		{"203.0.113.0/24", PublicPeer},
		{"198.18.0.0/24", "203.0.113.9"},
		{"203.0.113.9", "203.0.113.8"},
		{"", "203.0.113.9"},
	} {
		var ranges []netip.Prefix
		if prefix, err := caddyhttp.CIDRExpressionToPrefix(step.ranges); err == nil {
			ranges = append(ranges, prefix)
		}
		SourceRanges.Store(&ranges)
		for range 2 {
			e.From("203.0.113.9", chain).WantHeader(headerClientIP, step.client)
		}
	}
}

func TestServerTrustsPeerButItsClientIPIsNotTaken(t *testing.T) {
	e := NewEdge(t)
	e.Load(Config("trusted_proxies static 203.0.113.0/24", Proxied("trust_private off")))
	x := e.From("203.0.113.9", "X-Forwarded-For: "+ForgedIP+", "+PublicPeer)
	x.WantHeader(headerClientIP, PublicPeer)
	x.WantHeader(headerForwardedFor, PublicPeer)
	e.From("198.18.0.1", "X-Forwarded-For: "+ForgedIP).WantHeader(headerClientIP, "198.18.0.1")
}

func TestAStrictServersRangesCountForHops(t *testing.T) {
	const lax = "trusted_proxies static 10.0.0.0/8 203.0.113.0/24\n"
	const strict, cdn = lax + "trusted_proxies_strict\n", "203.0.113.9"
	for _, c := range []struct{ server, options, peer, chain, want string }{
		{strict, "", PrivatePeer, PublicPeer + ", " + cdn, PublicPeer},
		{lax, "", PrivatePeer, PublicPeer + ", " + cdn, cdn},
		{strict, "", PublicPeer, cdn, PublicPeer},
		{strict, "", PrivatePeer, "unknown, " + cdn, PrivatePeer},
		{strict, "", PrivatePeer, "[2001:db8::7], " + cdn, "2001:db8::7"},
		{strict, "", PrivatePeer, PublicPeer + ", [::ffff:" + cdn + "]:80", PublicPeer},
		{strict, "trusted_hops 1", PrivatePeer, PublicPeer + ", " + cdn, cdn},
		{strict, "trusted_proxies 198.18.0.1 198.18.0.2", "198.18.0.1", PublicPeer + ", 198.18.0.2, " + cdn, PublicPeer},
		{strict + "client_ip_headers X-Real-IP X-Forwarded-For", "", PrivatePeer, PublicPeer + "\r\nX-Real-IP: unknown", PrivatePeer},
	} {
		t.Log(c)
		e := NewEdge(t)
		e.Load(Config(c.server, Shortcut(WithKey+c.options+"\nheader_up X-Seen {client_ip}")))
		x := e.From(c.peer, "X-Forwarded-For: "+ForgedIP+", "+c.chain)
		x.WantHeader(headerClientIP, c.want)
		x.WantHeader("X-Seen", c.want)
	}
}

func TestOddPeerAddresses(t *testing.T) {
	e := StartSite(t, "fake_connection\n"+Proxied(""))
	for remoteAddr, want := range map[string][]string{
		"[fe80::1%eth0]:5000":        {"fe80::1"},
		"[::ffff:198.51.100.5]:5000": {PublicPeer},
		"[2001:DB8::0:5]:5000":       {"2001:db8::5"},
	} {
		x := e.From(PublicPeer, "Fake-Remote-Addr: "+remoteAddr)
		x.WantHeader(headerClientIP, want...)
		x.WantHeader(headerForwardedFor, want...)
	}
	x := e.From(PublicPeer, "Fake-Remote-Addr: pipe:1", "X-Forwarded-For: "+ForgedIP, "X-Contember-Client-IP: "+ForgedIP)
	x.WantHeader(headerClientIP)
	x.WantHeader(headerForwardedFor)
}

func TestEarlyDataIsRefused(t *testing.T) {
	x := StartSite(t, "fake_connection\n"+Proxied(WithKey)).From(PublicPeer, "Fake-Early-Data: 1")
	if x.Status != http.StatusTooEarly || x.Upstream != nil {
		t.Errorf("got %d, forwarded: %t", x.Status, x.Upstream != nil)
	}
}

// TestNothingAClientSendsChangesTheResult plays a client that writes what it
// likes, directly or behind a proxy that appends the address it saw.
func TestNothingAClientSendsChangesTheResult(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	junk := func() (text string) {
		for range random.IntN(8) {
			text += pick(ForgedIP, "10.0.0.9", "::1", "[", "]", ",", ", ", ";", `"`, `\`, "for=", "%", ":80", "unknown", "\t", "{env.HOME}", "é")
		}
		return text
	}
	names := []string{
		"X-Forwarded-For", "Forwarded", "X-Real-IP", "X-Contember-Client-IP", "x-contember-client-user-agent",
		"X-CONTEMBER-CLIENT-GEO-COUNTRY", "Authorization", "X-Forwarded-Host", "Cookie", "CloudFront-Viewer-Address",
	}
	for _, c := range []struct {
		header, node string
		counted      bool
	}{
		{"X-Forwarded-For", "%s", false}, {"X-Forwarded-For", "%s:46532", true}, {"Forwarded", `for="[%s]"`, false},
		{"Forwarded", `for="[%s]"`, true}, {"CloudFront-Viewer-Address", "%s:443", false},
	} {
		header, node, options := c.header, c.node, ""
		if c.counted {
			options = "\ntrusted_hops 2"
		}
		e := StartEdge(t, WithKey+"client_ip_header "+header+options)
		for range 300 {
			client := netip.AddrFrom4([4]byte{198, 18, byte(random.Uint32()), byte(random.Uint32())}).String()
			if random.IntN(2) == 0 {
				client = fmt.Sprintf("2001:db8::%x", 1+random.IntN(0xffff))
			}
			headers := []string{"User-Agent: real"}
			for range random.IntN(8) {
				headers = append(headers, pick(names...)+": "+junk(), "Connection: "+pick(names...)+", "+pick("User-Agent", "close"))
			}
			peer := client
			if random.IntN(3) > 0 {
				peer = PrivatePeer
				separator := pick(", ", "\r\n"+header+": ")
				hop := pick("", separator+fmt.Sprintf(node, "fd00::7"))
				if c.counted {
					hop = separator + fmt.Sprintf(node, "2001:db8:ffff::7")
				}
				headers = append(headers, header+": "+junk()+separator+fmt.Sprintf(node, client)+hop)
			}
			x := e.From(peer, headers...)
			x.WantHeader(headerClientIP, client)
			x.WantHeader(headerClientUserAgent, "real")
			x.WantHeader(headerCountry)
			x.WantHeader(headerForwardedFor)
			x.WantHeader(headerUserAgent, "caddy-contember")
			x.WantHeader(headerAuthorization, "Bearer "+BackendKey)
			if t.Failed() {
				t.Fatalf("from %s with %q", peer, headers)
			}
		}
	}
}

func TestAProxyThatIsTakenForTheClientIsNamed(t *testing.T) {
	const lax, peer, hop, cdn = "trusted_proxies static private_ranges 203.0.113.0/24\n", "172.18.0.2", "10.0.1.9", "203.0.113.9"
	const untrusted, missing = "looks like a proxy's", "not the header that is read"
	for _, c := range []struct{ server, options, chain, recorded, warning string }{
		{lax, "", PublicPeer + ", " + hop, hop, untrusted},
		{lax, "", PublicPeer + "\r\nX-Forwarded-For: " + hop, hop, untrusted},
		{lax, "", PublicPeer + ", " + cdn, cdn, untrusted},
		{"", "trusted_proxies " + peer, PublicPeer + ", " + hop, hop, untrusted},
		{"trusted_proxies static " + peer + "\ntrusted_proxies_strict", "", PublicPeer + ", " + hop, hop, untrusted},
		{lax + "client_ip_headers X-Real-IP", "", PublicPeer, peer, missing},
		{lax, "client_ip_header X-Real-IP", PublicPeer, peer, missing},
		{lax, "client_ip_header X-Real-IP", PublicPeer + "\r\nX-Contember-Client-IP: " + PublicPeer, peer, missing},

		// The remedies.
		{lax, "trusted_proxies " + hop, PublicPeer + ", " + hop, PublicPeer, ""},
		{lax, "trusted_hops 2", PublicPeer + ", " + hop, PublicPeer, ""},
		{lax + "trusted_proxies_strict", "", PublicPeer + ", " + hop, PublicPeer, ""},
		{lax + "client_ip_headers X-Real-IP", "client_ip_header X-Forwarded-For", PublicPeer, PublicPeer, ""},

		// A user in an office, and a client who writes into the header.
		{lax, "", "192.168.0.5", "192.168.0.5", ""},
		{lax, "trusted_proxies " + hop, "192.168.0.5, " + hop, "192.168.0.5", ""},
		{lax, "trusted_hops 1", ForgedIP + ", 192.168.0.5", "192.168.0.5", ""},
		{lax, "", ForgedIP + ", " + PublicPeer, PublicPeer, ""},
	} {
		for _, site := range []string{Shortcut(c.options), clientBlock(c.options) + Shortcut("")} {
			t.Log(c)
			e := NewEdge(t)
			e.Load(Config(c.server, site))
			e.From(peer, "X-Forwarded-For: "+c.chain).WantHeader(headerClientIP, c.recorded)
			if c.warning == "" {
				wantWarning(t)
			} else {
				wantWarning(t, c.warning)
			}
		}
	}
}

func TestAProxyThatLeavesTheFirstHeaderToClientsIsNamed(t *testing.T) {
	const trust = "trusted_proxies static private_ranges\n"
	const honest, forged = "X-Forwarded-For: " + PublicPeer, "X-Real-IP: " + ForgedIP
	for _, server := range []string{
		trust + "client_ip_headers X-Real-IP X-Forwarded-For",
		trust + "client_ip_headers x-real-ip True-Client-IP X-Forwarded-For\ntrusted_proxies_strict",
	} {
		for _, site := range []func(string) string{Shortcut, Proxied, func(options string) string { return clientBlock(options) + Shortcut("") }} {
			e := NewEdge(t)
			e.Load(Config(server, site("")))
			e.From(PrivatePeer) // a health check
			e.From(PrivatePeer, "X-Real-IP: "+PublicPeer, "X-Forwarded-For: "+ForgedIP).WantHeader(headerClientIP, PublicPeer)
			e.From(PublicPeer, "X-Forwarded-For: "+ForgedIP).WantHeader(headerClientIP, PublicPeer)
			wantWarning(t)
			for range 2 {
				e.From(PrivatePeer, honest).WantHeader(headerClientIP, PublicPeer)
			}
			wantWarning(t, "but not X-Real-Ip", "set client_ip_header X-Forwarded-For")

			Logs.Reset()
			e.Load(Config(server, site("client_ip_header X-Forwarded-For")))
			e.From(PrivatePeer, honest).WantHeader(headerClientIP, PublicPeer)
			e.From(PrivatePeer, honest, forged).WantHeader(headerClientIP, PublicPeer)
			wantWarning(t)
		}
	}
}
