package contember

import (
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// FuzzResolve covers both chain formats. Whatever the text, the answer is a bare
// address, and whatever stands left of a proxy's entry does not matter.
func FuzzResolve(f *testing.F) {
	for _, seed := range []string{"192.0.2.66, [::ffff:1.2.3.4]:80", "fe80::1%eth0", `for="[2001:db8::1]:_a";by=x, for="\"`, `",`} {
		f.Add(seed)
	}
	for seed := range strings.FieldsSeq("0.0.0.0 255.255.255.255 1.2.3.256 1.2.3.04 00.1.2.3 1.2.3. .1.2.3 1..2.3 1.2.3.4.5 1.2.3 4294967297.1.1.1") {
		f.Add(seed)
	}
	trusted, peer := trustList{fixed: newTrie(enginePrivateRanges)}, netip.MustParseAddr(PrivatePeer)
	f.Fuzz(func(t *testing.T, text string) {
		octets, ok := parsePlainIPv4(text)
		if want, _ := netip.ParseAddr(text); ok != want.Is4() || ok && netip.AddrFrom4(octets) != want {
			t.Fatalf("%q: the short cut gave %v, %t", text, octets, ok)
		}
		for format, appended := range map[chainFormat]string{
			addressList: PublicPeer + ":80, 10.0.0.7",
			rfc7239:     `for="` + PublicPeer + `:80";host="a,b", for=10.0.0.7`,
		} {
			addr, from := resolve(peer, []string{text}, format, trusted)
			if !addr.IsValid() || addr.Zone() != "" || addr.Is4In6() || (from == fromHeader) == trusted.contains(addr) {
				t.Fatalf("%q gave %s from %s", text, addr, originNames[from])
			}
			for _, lines := range [][]string{{text + "," + appended}, {text, appended}} {
				if addr, _ := resolve(peer, lines, format, trusted); addr.String() != PublicPeer {
					t.Fatalf("%q gave %s", lines, addr)
				}
			}
			// Some proxies copy the client's Host into their own element.
			host := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text)
			if addr, _ := resolve(peer, []string{"for=" + PublicPeer + `;host="` + host + `"`}, rfc7239, trusted); addr.String() != PublicPeer {
				t.Fatalf("the host %q gave %s", text, addr)
			}
		}
	})
}

func FuzzParseRanges(f *testing.F) {
	for _, seed := range []string{"10.0.0.1/8, ::1\nprivate_ranges", "::ffff:1.2.3.4/120", "fe80::1%a", "1.2.3.4/"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		ranges, err := parseRanges(text)
		if err != nil && ranges != nil {
			t.Fatalf("%q gave ranges and %v", text, err)
		}
		trie := newTrie(ranges)
		for _, prefix := range ranges {
			for _, addr := range []netip.Addr{prefix.Addr(), prefix.Masked().Addr().Prev()} {
				if want := slices.ContainsFunc(ranges, func(p netip.Prefix) bool { return p.Contains(addr) }); trie.Contains(addr) != want {
					t.Fatalf("%q: the trie is wrong about %s", text, addr)
				}
			}
		}
	})
}

// FuzzStreamingPath normalises more eagerly than the engine does, and finds no
// way from a streaming path to the Tenant API.
func FuzzStreamingPath(f *testing.F) {
	for _, seed := range []string{"/content/a/b", "/content/%2e%2e/tenant", `/system/a\..\..\tenant`, "/export", "/actions/tenant/"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil || !isStreamingPath(u) {
			return
		}
		sent, _, _ := strings.Cut(u.RequestURI(), "?")
		normal := path.Clean(strings.NewReplacer(`\`, "/", "%2e", ".", "%2f", "/", "%5c", "/").Replace(strings.ToLower(sent)))
		_, afterFirst, _ := strings.Cut(normal[1:], "/")
		if normal != strings.ToLower(strings.TrimSuffix(sent, "/")) || normal == "/tenant" || afterFirst == "tenant" {
			t.Fatalf("%q streams, but may be %q", target, normal)
		}
	})
}

// FuzzHeaderLists checks our reading of Connection and Cookie against net/http's,
// and that a token path finds nothing but the token.
func FuzzHeaderLists(f *testing.F) {
	for _, seed := range []string{"Upgrade,\tx-contember-client-IP", "a=1;contember_session =x", "data.mutation.result.token"} {
		f.Add(seed)
	}
	h := &Handler{countryHeader: "X-Geo"}
	f.Fuzz(func(t *testing.T, text string) {
		if strings.ContainsAny(text, "\r\n") { // no server lets these into a header
			return
		}
		r := &http.Request{Header: http.Header{"Connection": {text, "Upgrade"}, "Cookie": {text, "kept=1"}}}
		h.inject(r, &client{ip: PublicPeer, country: "CZ"})
		removeSessionCookies(r.Header)
		connection := strings.Join(r.Header["Connection"], ",")
		for name := range strings.SplitSeq(connection, ",") {
			r.Header.Del(strings.Trim(name, " \t"))
		}
		if r.Header[headerClientIP] == nil || r.Header[headerClientUserAgent] == nil || r.Header["X-Geo"] == nil || !strings.HasSuffix(connection, "Upgrade") {
			t.Fatalf("Connection: %q left %v", text, r.Header)
		}
		if len(r.CookiesNamed(cookieName))+len(r.CookiesNamed(secureCookieName)) > 0 {
			t.Fatalf("Cookie: %q left %v", text, r.Header)
		}
		if _, found := tokenAt([]byte(SignInReply), text); found != (text == "data.mutation.result.token") {
			t.Fatalf("the path %q found a token: %t", text, found)
		}
	})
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
