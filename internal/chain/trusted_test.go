package chain

import (
	"net/netip"
	"slices"
	"testing"
)

func TestTheCacheTrustsOnlyTheLatestRanges(t *testing.T) {
	a, b, c := netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("198.51.100.0/24"), netip.MustParsePrefix("203.0.113.0/24")
	all := []netip.Prefix{a, b, c}
	var cache TrieCache
	for i, step := range []struct {
		ranges []netip.Prefix
		built  bool
	}{
		{all, true},
		{all, false},
		{slices.Clone(all), false},
		{all, false},
		{all[:2], true}, // the same array
		{[]netip.Prefix{a, c}, true},
		{[]netip.Prefix{b, c}, true},
		{[]netip.Prefix{b, c, a}, true},
		{[]netip.Prefix{b, b, a}, true},
		{nil, false},
		{[]netip.Prefix{b}, true},
	} {
		trie, built := cache.Get(step.ranges)
		if built != step.built {
			t.Errorf("step %d: built: %t", i, built)
		}
		trusted := Trusted{Fixed: NewTrie(nil), Changing: trie}
		for _, prefix := range all {
			if got := trusted.Contains(prefix.Addr()); got != slices.Contains(step.ranges, prefix) {
				t.Errorf("step %d: %s is trusted: %t", i, prefix, got)
			}
		}
	}
}
