package chain

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/realclientip/realclientip-go"
)

const (
	publicPeer  = "198.51.100.5"
	privatePeer = "10.0.0.1"
)

func TestResolveDoesNotAllocate(t *testing.T) {
	trusted := Trusted{Fixed: NewTrie(PrivateRanges)}
	for format, lines := range map[Format][]string{
		AddressList:    {"<junk>, [2001:db8::5%eth0]:443", "::ffff:10.0.0.7, 10.0.0.8:80, ::ffff:10.0.0.9:80, fd00::1:46532, fd00:0:0:0:0:0:0:1:80, fd00::1"},
		RFC7239:        {`<junk>, for="[2001:db8::5]:_x";proto=https`, "for=10.0.0.7"},
		AddressAndPort: {"2001:db8::5:443", "10.0.0.7:80"},
	} {
		var got netip.Addr
		allocs := testing.AllocsPerRun(100, func() {
			_, _ = Resolve(netip.IPv6Loopback(), lines, format, Trusted{Hops: 2})
			got, _ = Resolve(netip.IPv6Loopback(), lines, format, trusted)
		})
		if allocs != 0 || got.String() != "2001:db8::5" {
			t.Errorf("%q gave %s with %v allocations", lines, got, allocs)
		}
	}
}

// FuzzResolve covers every format. Whatever the text, the answer is a bare
// address, and whatever stands left of a proxy's entry does not matter.
func FuzzResolve(f *testing.F) {
	for _, seed := range []string{"192.0.2.66, [::ffff:1.2.3.4]:80", "fe80::1%eth0", `for="[2001:db8::1]:_a";by=x, for="\"`, `",`} {
		f.Add(seed)
	}
	for seed := range strings.FieldsSeq("0.0.0.0 255.255.255.255 1.2.3.256 1.2.3.04 00.1.2.3 1.2.3. .1.2.3 1..2.3 1.2.3.4.5 1.2.3 4294967297.1.1.1") {
		f.Add(seed)
	}
	trusted, peer := Trusted{Fixed: NewTrie(PrivateRanges)}, netip.MustParseAddr(privatePeer)
	f.Fuzz(func(t *testing.T, text string) {
		octets, ok := parsePlainIPv4(text)
		if want, _ := netip.ParseAddr(text); ok != want.Is4() || ok && netip.AddrFrom4(octets) != want {
			t.Fatalf("%q: the short cut gave %v, %t", text, octets, ok)
		}
		for format, appended := range map[Format]string{
			AddressList:    publicPeer + ":80, 10.0.0.7",
			RFC7239:        `for="` + publicPeer + `:80";host="a,b", for=10.0.0.7`,
			AddressAndPort: publicPeer + ":80",
		} {
			addr, from := Resolve(peer, []string{text}, format, trusted)
			if !addr.IsValid() || addr.IsUnspecified() || addr.Zone() != "" || addr.Is4In6() || (from == FromHeader) == trusted.Contains(addr) {
				t.Fatalf("%q gave %s from %s", text, addr, OriginNames[from])
			}
			for _, lines := range [][]string{{text + "," + appended}, {text, appended}} {
				if addr, _ := Resolve(peer, lines, format, trusted); addr.String() != publicPeer {
					t.Fatalf("%q gave %s", lines, addr)
				}
			}
			counted := Trusted{Hops: 1 + strings.Count(appended, "10.0.0.7")}
			if addr, _ := Resolve(peer, []string{text + "," + appended}, format, counted); addr.String() != publicPeer {
				t.Fatalf("%q gave %s by hops", text, addr)
			}
			// Some proxies copy the client's Host into their own element.
			host := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text)
			if addr, _ := Resolve(peer, []string{"for=" + publicPeer + `;host="` + host + `"`}, RFC7239, trusted); addr.String() != publicPeer {
				t.Fatalf("the host %q gave %s", text, addr)
			}
		}
	})
}

func BenchmarkResolve(b *testing.B) {
	lines := []string{publicPeer + ", 10.0.0.7, 192.168.1.1"}
	for _, n := range []int{10, 10_000} {
		random := rand.New(rand.NewPCG(1, 2))
		var ranges []netip.Prefix
		for len(ranges) < n-len(PrivateRanges) {
			addr := netip.AddrFrom4([4]byte{byte(random.IntN(224)), byte(random.Uint32()), byte(random.Uint32()), 0})
			ranges = append(ranges, netip.PrefixFrom(addr, 24))
		}
		ranges = append(ranges, PrivateRanges...)

		b.Run(fmt.Sprintf("ranges=%d/with=contember", n), func(b *testing.B) {
			b.ReportAllocs()
			trusted, want := Trusted{Fixed: NewTrie(ranges)}, netip.MustParseAddr(publicPeer)
			for b.Loop() {
				if got, _ := Resolve(netip.Addr{}, lines, AddressList, trusted); got != want {
					b.Fatal(got)
				}
			}
		})
		b.Run(fmt.Sprintf("ranges=%d/with=realclientip", n), func(b *testing.B) {
			b.ReportAllocs()
			var nets []net.IPNet
			for _, prefix := range ranges {
				_, parsed, _ := net.ParseCIDR(prefix.String())
				nets = append(nets, *parsed)
			}
			strategy := realclientip.Must(realclientip.NewRightmostTrustedRangeStrategy("X-Forwarded-For", nets))
			header := http.Header{"X-Forwarded-For": lines}
			for b.Loop() {
				if got := strategy.ClientIP(header, ""); got != publicPeer {
					b.Fatal(got)
				}
			}
		})
	}
}
