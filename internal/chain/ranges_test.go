package chain

import (
	"net/netip"
	"slices"
	"testing"
)

func FuzzParseRanges(f *testing.F) {
	for _, seed := range []string{"10.0.0.1/8, ::1\nprivate_ranges", "::ffff:1.2.3.4/120", "fe80::1%a", "1.2.3.4/"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		ranges, err := ParseRanges(text)
		if err != nil && ranges != nil {
			t.Fatalf("%q gave ranges and %v", text, err)
		}
		trie := NewTrie(ranges)
		for _, prefix := range ranges {
			for _, addr := range []netip.Addr{prefix.Addr(), prefix.Masked().Addr().Prev()} {
				if want := slices.ContainsFunc(ranges, func(p netip.Prefix) bool { return p.Contains(addr) }); trie.Contains(addr) != want {
					t.Fatalf("%q: the trie is wrong about %s", text, addr)
				}
			}
		}
	})
}
