package chain

import (
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
)

// wantAsNetip checks ParseAddress against the rule, tried the slow way: the whole
// text, and failing that, the text without a port.
func wantAsNetip(t *testing.T, text string) {
	t.Helper()
	if strings.ContainsAny(text, "[%") {
		return
	}
	want, err := netip.ParseAddr(text)
	if colon := strings.LastIndexByte(text, ':'); err != nil && colon >= 0 && isPort(text[colon:]) {
		want, _ = netip.ParseAddr(text[:colon])
	}
	if want = want.Unmap(); want.IsUnspecified() {
		want = netip.Addr{}
	}
	if got, ok := ParseAddress(text); got != want || ok != want.IsValid() {
		t.Fatalf("%q gave %s, want %s", text, got, want)
	}
}

// Every shape of address, with and without a port, loses the port and nothing else.
func TestPortsWithoutBrackets(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	for range 50_000 {
		groups := make([]string, random.IntN(10))
		for i := range groups {
			groups[i] = pick("0", "1", "db8", "ffff", "8080")
		}
		gap := random.IntN(len(groups) + 1)
		host := pick(strings.Join(groups, ":"), strings.Join(groups[:gap], ":")+"::"+strings.Join(groups[gap:], ":")) + pick("", "", "", ":1.2.3.4")
		text := host + pick(":80", ":9985", ":46532")
		wantAsNetip(t, host)
		wantAsNetip(t, text)
		want, _ := ParseAddress("[" + host + "]")
		if got, _ := AddressAndPort.parse(text); got != want {
			t.Fatalf("CloudFront's %q gave %s", text, got)
		}
	}
}

func FuzzParseAddress(f *testing.F) {
	for _, seed := range []string{"::ffff:1.2.3.4:80", "1:2:3:4:5:6:7:8:9", "::2:3:4:5:6:7:8", "1:::80", "::1:_a", "0.0.0.0:80"} {
		f.Add(seed)
	}
	f.Fuzz(wantAsNetip)
}
