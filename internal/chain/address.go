package chain

import (
	"encoding/binary"
	"net/netip"
	"strings"
)

// ParseAddress reads an address the ways that proxies write one, and returns it
// bare: no port, no brackets, no zone, and IPv4 not mapped into IPv6. The
// engine's inet columns refuse a zone, and its rate limits compare text.
//
// Text that is an address as it stands is never cut. The unspecified addresses
// are refused: a proxy writes them when it knows no better.
func ParseAddress(node string) (netip.Addr, bool) {
	if octets, ok := parsePlainIPv4(node); ok && octets != [4]byte{} {
		return netip.AddrFrom4(octets), true
	}
	host, port := node, ""
	if strings.HasPrefix(node, "[") {
		var closed bool
		if host, port, closed = strings.Cut(node[1:], "]"); !closed {
			return netip.Addr{}, false
		}
	} else if colon := strings.LastIndexByte(node, ':'); colon >= 0 && mustBePort(node[:colon], node[colon+1:]) {
		host, port = node[:colon], node[colon:]
	}
	if port != "" && !isPort(port) {
		return netip.Addr{}, false
	}
	return parseHost(host)
}

// mustBePort reports whether before + ":" + last is no IPv6 address, so that last
// can only be a port. Parsing it would tell as well, but a failure allocates an error.
func mustBePort(before, last string) bool {
	colons := strings.Count(before, ":")
	switch {
	case colons == 0:
		return true
	case last == "" || strings.Contains(before, "%") || strings.ContainsAny(last, ".%"): // "::", a zone, or IPv4 at the end
		return false
	default:
		return len(last) > 4 || last[0] == '_' || // no group
			strings.Contains(before, ".") || strings.HasSuffix(before, "::") || // nothing may follow
			colons > 7 || colons == 7 && !strings.HasPrefix(before, "::") // a group too many
	}
}

func parseHost(host string) (netip.Addr, bool) {
	if percent := strings.IndexByte(host, '%'); percent >= 0 && strings.Contains(host[:percent], ":") {
		host = host[:percent]
	}
	addr, err := netip.ParseAddr(host)
	if addr = addr.Unmap(); err != nil || addr.IsUnspecified() {
		return netip.Addr{}, false
	}
	return addr, true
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
