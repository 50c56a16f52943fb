package chain

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/gaissmai/bart"
)

// PrivateRanges are the networks that the engine trusts unasked. Caddy's
// private_ranges is narrower: it has no link-local networks and half of fc00::/7.
var PrivateRanges = []netip.Prefix{
	netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("10.0.0.0/8"),
	netip.MustParsePrefix("172.16.0.0/12"),
	netip.MustParsePrefix("192.168.0.0/16"),
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("::1/128"),
	netip.MustParsePrefix("fc00::/7"),
	netip.MustParsePrefix("fe80::/10"),
}

// Trusted is the set of trusted addresses, as tries, so that a look-up costs
// about the same for any number of ranges.
type Trusted struct {
	Fixed    *bart.Lite
	Changing *bart.Lite // nil without trusted_proxies_source

	// Also, unless nil, is asked about addresses that neither trie has.
	Also func(netip.Addr) bool

	// Hops, unless 0, is the number of proxies in front of the edge. Entries are then
	// trusted by their place, and only the peer by its address.
	Hops int
}

// Contains reports whether addr is trusted.
func (t Trusted) Contains(addr netip.Addr) bool {
	return t.Fixed.Contains(addr) || t.Changing != nil && t.Changing.Contains(addr) || t.Also != nil && t.Also(addr)
}

// NewTrie returns the set of the addresses in ranges.
func NewTrie(ranges []netip.Prefix) *bart.Lite {
	trie := new(bart.Lite)
	for _, prefix := range ranges {
		trie.Insert(UnmapPrefix(prefix))
	}
	return trie
}

// TrieCache keeps the trie for the list that an IP source returned last.
//
// Callers read a source's slice with no lock, so a source cannot change one that
// it has handed out: the same slice means the same ranges.
type TrieCache struct {
	last atomic.Pointer[cachedTrie]
}

type cachedTrie struct {
	ranges []netip.Prefix
	trie   *bart.Lite
}

// Get returns the trie for ranges, and whether it had to build a new one.
func (c *TrieCache) Get(ranges []netip.Prefix) (trie *bart.Lite, built bool) {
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
		trie, built = NewTrie(ranges), true
	}
	c.last.Store(&cachedTrie{ranges: ranges, trie: trie})
	return trie, built
}

// internal adds the range that Tailscale and some platforms use within their networks.
var internal = NewTrie(append([]netip.Prefix{netip.MustParsePrefix("100.64.0.0/10")}, PrivateRanges...))

// LooksInternal reports whether addr cannot be a client on the internet. It is a
// hint for warnings, and no ground for trust.
func LooksInternal(addr netip.Addr) bool { return internal.Contains(addr) }

// NoProxyAddresses are a multicast and an unassigned one. A range with either in it is no list of
// proxies, but is there to trust everybody, alone or as one of two halves.
var NoProxyAddresses = []netip.Addr{netip.MustParseAddr("224.0.0.1"), netip.MustParseAddr("3000::1")}

// CoversAll reports whether prefix is such a range.
func CoversAll(prefix netip.Prefix) bool {
	return slices.ContainsFunc(NoProxyAddresses, UnmapPrefix(prefix).Contains)
}
