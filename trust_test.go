package contember

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"strings"
	"testing"
)

func TestClientIPCases(t *testing.T) {
	for line := range strings.Lines(readFile(t, "testdata/client-ip-cases.jsonl")) {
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
			if !c.TrustPrivate {
				options += "trust_private off"
			}
			var headers []string
			for _, value := range c.XFF {
				headers = append(headers, "X-Forwarded-For: "+value)
			}
			x := startEdge(t, options).from(c.Peer, headers...)
			x.wantHeader(headerClientIP, c.Client)
			x.wantHeader(headerForwardedFor, c.Client)
		})
	}
}

func TestUnreadableEntries(t *testing.T) {
	e := startEdge(t, "")
	for _, entry := range []string{
		"198.51.100.5:", "198.51.100.5:http", "198.51.100.5:_", "198.51.100.5%eth0", "198.51.100.5/32", "198.51.100",
		"198.51.100.5 10.0.0.7", "[2001:db8::5", "[2001:db8::5]x", "[]", `"198.51.100.5"`, "0xc6336405", "example.com",
	} {
		e.from(privatePeer, "X-Forwarded-For: "+forgedIP+", "+entry).wantHeader(headerClientIP, privatePeer)
	}
}

func TestForwardedHeader(t *testing.T) {
	e := startEdge(t, "client_ip_header forwarded")
	for value, want := range map[string]string{
		`for=198.51.100.5`:                                  publicPeer,
		`For="198.51.100.5:4711"`:                           publicPeer,
		`for="198.51.100.5:_port-1"`:                        publicPeer,
		`proto=https;for=198.51.100.5;by=203.0.113.43`:      publicPeer,
		`for=198.51.100.5 ; proto=https;`:                   publicPeer,
		`for="[2001:DB8:cafe::17]:4711"`:                    "2001:db8:cafe::17",
		`for="[2001:db8:cafe::17]"`:                         "2001:db8:cafe::17",
		`for=192.0.2.66, for=198.51.100.5, for=10.0.0.7`:    publicPeer,
		"for=192.0.2.66\nfor=198.51.100.5\nfor=10.0.0.7":    publicPeer,
		`for=198.51.100.5;host="a, for=192.0.2.66"`:         publicPeer,
		`for=198.51.100.5;host="a;for=192.0.2.66"`:          publicPeer,
		`for=198.51.100.5;host="a\", for=192.0.2.66;x=\"b"`: publicPeer,
		`for=198.51.100.5;host="a\\"`:                       publicPeer,
		`for="192.0.2.66, for=198.51.100.5`:                 publicPeer,
		`for=192.0.2.66;x="\, for="[2001:db8::5]"`:          "2001:db8::5",
		`for=192.0.2.66, for=unknown`:                       privatePeer,
		`for=192.0.2.66, for="_hidden"`:                     privatePeer,
		`for=192.0.2.66, proto=https`:                       privatePeer,
		`for=192.0.2.66;for=198.51.100.5`:                   privatePeer,
		`for=192.0.2.66, for=198.51.100.5"`:                 privatePeer,
		`for=192.0.2.66;host=a"b`:                           privatePeer,
		`for=192.0.2.66;host=a"b"`:                          privatePeer,
		`for=192.0.2.66;"a"=b`:                              privatePeer,
		`for=192.0.2.66;junk`:                               privatePeer,
		`198.51.100.5`:                                      privatePeer,
	} {
		headers := []string{"X-Forwarded-For: " + forgedIP}
		for line := range strings.SplitSeq(value, "\n") {
			headers = append(headers, "Forwarded: "+line)
		}
		if got := e.from(privatePeer, headers...).upstream.Header.Get(headerClientIP); got != want {
			t.Errorf("Forwarded: %s\ngave %s, want %s", value, got, want)
		}
	}
}

func TestClientIPHeader(t *testing.T) {
	for _, name := range []string{"CF-Connecting-IP", "x-real-ip", "X-Contember-Client-IP"} {
		e := startEdge(t, "client_ip_header "+name)
		e.from(privatePeer, name+": "+publicPeer, "X-Forwarded-For: "+forgedIP).wantHeader(headerClientIP, publicPeer)
		e.from(privatePeer, "X-Forwarded-For: "+forgedIP).wantHeader(headerClientIP, privatePeer)
		e.from(publicPeer, name+": "+forgedIP).wantHeader(headerClientIP, publicPeer)
	}
}

func TestTrustedProxiesSpellings(t *testing.T) {
	t.Setenv("RANGES", "203.0.113.0/24, 198.18.0.7,2001:db8:1::/48")
	file := writeFile(t, t.TempDir()+"/ranges", "\ufeff198.19.0.0/16\r\n::ffff:100.64.0.0/112\r\n")
	e := startEdge(t, "trust_private off\ntrusted_proxies {env.RANGES} {env.UNSET_RANGES}\ntrusted_proxies private_ranges, {file."+file+"}")
	for _, peer := range []string{"203.0.113.9", "198.18.0.7", "2001:db8:1::1", "10.1.1.1", "198.19.1.1", "100.64.0.1"} {
		e.from(peer, "X-Forwarded-For: "+publicPeer).wantHeader(headerClientIP, publicPeer)
	}
	for _, peer := range []string{"198.18.0.8", "169.254.0.1", "100.65.0.1"} {
		e.from(peer, "X-Forwarded-For: "+forgedIP).wantHeader(headerClientIP, peer)
	}
}

func TestTrustedProxiesSource(t *testing.T) {
	chain := "X-Forwarded-For: " + forgedIP + ", " + publicPeer + ", 203.0.113.8"
	e := startEdge(t, "trusted_proxies_source static 203.0.113.0/24\ntrust_private off")
	e.from("203.0.113.9", chain).wantHeader(headerClientIP, publicPeer)
	e.from(privatePeer, chain).wantHeader(headerClientIP, privatePeer)

	e.reload("trusted_proxies_source changing")
	for _, step := range []struct{ ranges, client string }{
		{"", "203.0.113.9"},
		{"203.0.113.0/24", publicPeer},
		{"203.0.113.0/24", publicPeer},
		{"198.18.0.0/24", "203.0.113.9"},
		{"203.0.113.9", "203.0.113.8"},
		{"", "203.0.113.9"},
	} {
		ranges, _ := parseRanges(step.ranges)
		sourceRanges.Store(&ranges)
		for range 2 {
			e.from("203.0.113.9", chain).wantHeader(headerClientIP, step.client)
		}
	}
}

func TestServerTrustsPeerButItsClientIPIsNotTaken(t *testing.T) {
	e := newEdge(t)
	e.load(config("trusted_proxies static 203.0.113.0/24", proxied("trust_private off")))
	x := e.from("203.0.113.9", "X-Forwarded-For: "+forgedIP+", "+publicPeer)
	x.wantHeader(headerClientIP, publicPeer)
	x.wantHeader(headerForwardedFor, publicPeer)
	e.from("198.18.0.1", "X-Forwarded-For: "+forgedIP).wantHeader(headerClientIP, "198.18.0.1")
}

func TestOddPeerAddresses(t *testing.T) {
	e := startSite(t, "fake_connection\n"+proxied(""))
	for remoteAddr, want := range map[string][]string{
		"[fe80::1%eth0]:5000":        {"fe80::1"},
		"[::ffff:198.51.100.5]:5000": {publicPeer},
		"[2001:DB8::0:5]:5000":       {"2001:db8::5"},
	} {
		x := e.from(publicPeer, "Fake-Remote-Addr: "+remoteAddr)
		x.wantHeader(headerClientIP, want...)
		x.wantHeader(headerForwardedFor, want...)
	}
	x := e.from(publicPeer, "Fake-Remote-Addr: pipe:1", "X-Forwarded-For: "+forgedIP, "X-Contember-Client-IP: "+forgedIP)
	x.wantHeader(headerClientIP)
	x.wantHeader(headerForwardedFor)
}

func TestEarlyDataIsRefused(t *testing.T) {
	x := startSite(t, "fake_connection\n"+proxied(withKey)).from(publicPeer, "Fake-Early-Data: 1")
	if x.status != http.StatusTooEarly || x.upstream != nil {
		t.Errorf("got %d, forwarded: %t", x.status, x.upstream != nil)
	}
}

// TestNothingAClientSendsChangesTheResult plays a client that writes what it
// likes, directly or behind a proxy that appends the address it saw.
func TestNothingAClientSendsChangesTheResult(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	junk := func() (text string) {
		for range random.IntN(8) {
			text += pick(forgedIP, "10.0.0.9", "::1", "[", "]", ",", ", ", ";", `"`, `\`, "for=", "%", ":80", "unknown", "\t", "{env.HOME}", "é")
		}
		return text
	}
	names := []string{
		"X-Forwarded-For", "Forwarded", "X-Real-IP", "X-Contember-Client-IP", "x-contember-client-user-agent",
		"X-CONTEMBER-CLIENT-GEO-COUNTRY", "Authorization", "X-Forwarded-Host", "Cookie",
	}
	for header, node := range map[string]string{"X-Forwarded-For": "%s", "Forwarded": `for="[%s]"`} {
		e := startEdge(t, withKey+"client_ip_header "+header)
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
				peer = privatePeer
				separator := pick(", ", "\r\n"+header+": ")
				headers = append(headers, header+": "+junk()+separator+fmt.Sprintf(node, client)+pick("", separator+fmt.Sprintf(node, "fd00::7")))
			}
			x := e.from(peer, headers...)
			x.wantHeader(headerClientIP, client)
			x.wantHeader(headerClientUserAgent, "real")
			x.wantHeader(headerCountry)
			x.wantHeader(headerForwardedFor)
			x.wantHeader(headerUserAgent, "caddy-contember")
			x.wantHeader(headerAuthorization, "Bearer "+backendKey)
			if t.Failed() {
				t.Fatalf("from %s with %q", peer, headers)
			}
		}
	}
}

func TestResolveDoesNotAllocate(t *testing.T) {
	trusted := trustList{fixed: newTrie(enginePrivateRanges)}
	for format, lines := range map[chainFormat][]string{
		addressList: {"<junk>, [2001:db8::5%eth0]:443", "::ffff:10.0.0.7, 10.0.0.8:80"},
		rfc7239:     {`<junk>, for="[2001:db8::5]:_x";proto=https`, "for=10.0.0.7"},
	} {
		var got netip.Addr
		allocs := testing.AllocsPerRun(100, func() { got, _ = resolve(netip.IPv6Loopback(), lines, format, trusted) })
		if allocs != 0 || got.String() != "2001:db8::5" {
			t.Errorf("%q gave %s with %v allocations", lines, got, allocs)
		}
	}
}
