package contember

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
)

// origin says why an address was taken for the client's.
type origin uint8

const (
	fromUntrustedPeer   origin = iota // the peer may not speak for others
	fromHeader                        // the rightmost untrusted entry
	fromTrustedPeer                   // the header names nobody untrusted
	fromUnreadableChain               // the walk met an entry that is no address
	numOrigins
)

// originNames are label values of a metric, and so public API.
var originNames = [numOrigins]string{"untrusted_peer", "header", "trusted_peer", "unreadable_chain"}

// chainFormat is the syntax of a header that lists a request's hops.
type chainFormat uint8

const (
	addressList chainFormat = iota // X-Forwarded-For, X-Real-IP and the like
	rfc7239                        // Forwarded
)

// resolve returns the client behind a trusted peer, given the lines of the
// header in which the peer states it.
//
// Each proxy appends the address that it saw, so an entry is as good as the hop
// to its right. The walk starts at the right and ends at the first address that
// is not trusted. The client wrote all that lies left of that one, and it is
// never read.
//
// An unreadable entry ends the walk as well. It stands for a hop that we cannot
// vouch for, and to step over it would be to believe the client.
func resolve(peer netip.Addr, lines []string, format chainFormat, trusted trustList) (netip.Addr, origin) {
	for _, rest := range slices.Backward(lines) {
		for rest != "" {
			var entry string
			if format == rfc7239 {
				rest, entry = cutLastUnquoted(rest, ',')
			} else {
				comma := strings.LastIndexByte(rest, ',')
				rest, entry = rest[:max(comma, 0)], rest[comma+1:]
			}
			if entry = trimBlanks(entry); entry == "" {
				continue
			}
			if format == rfc7239 {
				entry = forwardedFor(entry)
			}
			addr, ok := parseNode(entry)
			if !ok {
				return peer, fromUnreadableChain
			}
			if !trusted.contains(addr) {
				return addr, fromHeader
			}
		}
	}
	return peer, fromTrustedPeer
}

// parseNode reads an address the ways that proxies write one, and returns it
// bare: no port, no brackets, no zone, and IPv4 not mapped into IPv6. The
// engine's inet columns refuse a zone, and its rate limits compare text.
func parseNode(node string) (netip.Addr, bool) {
	if octets, ok := parsePlainIPv4(node); ok {
		return netip.AddrFrom4(octets), true
	}
	host, port := node, ""
	if strings.HasPrefix(node, "[") {
		var closed bool
		if host, port, closed = strings.Cut(node[1:], "]"); !closed {
			return netip.Addr{}, false
		}
	} else if colon := strings.IndexByte(node, ':'); colon >= 0 && strings.IndexByte(node[colon+1:], ':') < 0 {
		host, port = node[:colon], node[colon:]
	}
	if percent := strings.IndexByte(host, '%'); percent >= 0 && strings.Contains(host[:percent], ":") {
		host = host[:percent]
	}
	if port != "" && !isPort(port) {
		return netip.Addr{}, false
	}
	addr, err := netip.ParseAddr(host)
	return addr.Unmap(), err == nil
}

// parsePlainIPv4 is a short cut for the usual entry. It reads the same IPv4
// addresses as netip.ParseAddr, in one pass and with no error value to allocate.
func parsePlainIPv4(s string) (octets [4]byte, ok bool) {
	var packed, value uint32
	var dots, digits int
	for _, c := range []byte(s) {
		switch {
		case '0' <= c && c <= '9' && (digits == 0 || value != 0): // no leading zeros
			if value, digits = 10*value+uint32(c-'0'), digits+1; value > 255 {
				return octets, false
			}
		case c == '.' && digits > 0:
			packed, value, dots, digits = packed<<8|value, 0, dots+1, 0
		default:
			return octets, false
		}
	}
	binary.BigEndian.PutUint32(octets[:], packed<<8|value)
	return octets, dots == 3 && digits > 0
}

// isPort reports whether s is a colon and then digits, or a colon and then an
// obfuscated port (RFC 7239, section 6.3).
func isPort(s string) bool {
	const digits = "0123456789"
	if name, ok := strings.CutPrefix(s, ":_"); ok {
		return name != "" && strings.Trim(name, digits+"._-abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ") == ""
	}
	number, ok := strings.CutPrefix(s, ":")
	return ok && number != "" && strings.Trim(number, digits) == ""
}

// trimBlanks removes HTTP's optional white space from both ends of s.
func trimBlanks(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}
