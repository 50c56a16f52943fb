package chain

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func FuzzParseRanges(f *testing.F) {
	for _, seed := range []string{"10.0.0.1/8, ::1\nprivate_ranges", "::ffff:1.2.3.4/120", "fe80::1%a", "1.2.3.4/", "'1.2.3.4'; ::1 # a\r; 1.2.3.5", "[\"a-b\"]"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		ranges, err := ParseRanges(text)
		if err != nil && ranges != nil {
			t.Fatalf("%q gave ranges and %v", text, err)
		}
		if bad, ok := errors.AsType[*RangeError](err); err != nil && (!ok || bad.Advice() == "") {
			t.Fatalf("%q gave %v", text, err)
		}
		if hidden, err := ParseRanges("#" + strings.NewReplacer("\r", "\r#", "\n", "\n#").Replace(text)); hidden != nil || err != nil {
			t.Fatalf("%q in comments gave %v, %v", text, hidden, err)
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
