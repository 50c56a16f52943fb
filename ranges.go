package contember

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"unicode"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/gaissmai/bart"
)

// enginePrivateRanges are the networks that the engine trusts unasked. Caddy's
// private_ranges is narrower: it has no link-local networks and half of fc00::/7.
var enginePrivateRanges = []netip.Prefix{
	netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("10.0.0.0/8"),
	netip.MustParsePrefix("172.16.0.0/12"),
	netip.MustParsePrefix("192.168.0.0/16"),
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("::1/128"),
	netip.MustParsePrefix("fc00::/7"),
	netip.MustParsePrefix("fe80::/10"),
}

// trustList is the set of trusted addresses, as tries, so that a look-up costs
// about the same for any number of ranges.
type trustList struct {
	fixed    *bart.Lite
	changing *bart.Lite // nil without trusted_proxies_source
}

func (t trustList) contains(addr netip.Addr) bool {
	return t.fixed.Contains(addr) || t.changing != nil && t.changing.Contains(addr)
}

// parseRanges reads CIDRs, bare addresses and the word private_ranges, separated
// by white space or commas.
func parseRanges(text string) ([]netip.Prefix, error) {
	var ranges []netip.Prefix
	for field := range strings.FieldsFuncSeq(text, func(c rune) bool { return c == ',' || unicode.IsSpace(c) }) {
		exprs := []string{field}
		if field == "private_ranges" {
			exprs = caddyhttp.PrivateRangesCIDR()
		}
		for _, expr := range exprs {
			prefix, err := caddyhttp.CIDRExpressionToPrefix(expr)
			// A zone would be ignored, which trusts more than was written.
			if err != nil || strings.Contains(expr, "%") {
				return nil, fmt.Errorf("%s is not an IP address or a CIDR range", quoteUnlessSecret(expr))
			}
			ranges = append(ranges, unmapPrefix(prefix))
		}
	}
	return ranges, nil
}

// unmapPrefix writes a range of mapped IPv4 addresses as IPv4, the form in which
// addresses are looked up.
func unmapPrefix(prefix netip.Prefix) netip.Prefix {
	if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
		return netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	return prefix
}

func newTrie(ranges []netip.Prefix) *bart.Lite {
	trie := new(bart.Lite)
	for _, prefix := range ranges {
		trie.Insert(unmapPrefix(prefix))
	}
	return trie
}

// trieCache keeps the trie for the list that an IP source returned last.
//
// Callers read a source's slice with no lock, so a source cannot change one that
// it has handed out: the same slice means the same ranges.
type trieCache struct {
	last atomic.Pointer[cachedTrie]
}

type cachedTrie struct {
	ranges []netip.Prefix
	trie   *bart.Lite
}

// get returns the trie for ranges, and whether it had to build a new one.
func (c *trieCache) get(ranges []netip.Prefix) (trie *bart.Lite, built bool) {
	if len(ranges) == 0 {
		return nil, false
	}
	last := c.last.Load()
	switch {
	case last != nil && len(last.ranges) == len(ranges) && &last.ranges[0] == &ranges[0]:
		return last.trie, false
	case last != nil && slices.Equal(last.ranges, ranges):
		trie = last.trie
	default:
		trie, built = newTrie(ranges), true
	}
	c.last.Store(&cachedTrie{ranges: ranges, trie: trie})
	return trie, built
}
