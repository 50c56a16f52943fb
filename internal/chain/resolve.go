// Package chain finds a client's address in the headers that proxies write. It
// knows addresses, ranges and header syntax, and nothing of requests.
package chain

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/header"
)

// Origin says why an address was taken for the client's.
type Origin uint8

// The origins.
const (
	FromUntrustedPeer   Origin = iota // the peer is no trusted proxy
	FromHeader                        // the rightmost untrusted entry, or the nth
	FromTrustedPeer                   // the header names nobody untrusted
	FromUnreadableChain               // the walk met an entry that is no address
	NumOrigins
)

// OriginNames are label values of a metric, and so public API.
var OriginNames = [NumOrigins]string{"untrusted_peer", "header", "trusted_peer", "unreadable_chain"}

// Format is the syntax of a header that lists a request's hops.
type Format uint8

// The formats.
const (
	AddressList    Format = iota // X-Forwarded-For, X-Real-IP and the like
	RFC7239                      // Forwarded
	AddressAndPort               // CloudFront-Viewer-Address
)

// FormatOf returns the format of the header with this canonical name.
func FormatOf(name string) Format {
	switch name {
	case "Forwarded":
		return RFC7239
	case "Cloudfront-Viewer-Address":
		return AddressAndPort
	default:
		return AddressList
	}
}

// Resolve returns the client behind a trusted peer, given the lines of the
// header in which the peer states it.
//
// Each proxy appends the address that it saw, so we can believe an entry only if we
// trust the hop to its right. The walk starts at the right and ends at the first
// address that is not trusted, or after a given number of hops. The client wrote all
// that lies left of that one, and it is never read.
//
// An unreadable entry ends the walk as well. It stands for a hop that we cannot
// vouch for, and to step over it would be to believe the client.
func Resolve(peer netip.Addr, lines []string, format Format, trusted Trusted) (netip.Addr, Origin) {
	var hops int
	for _, rest := range slices.Backward(lines) {
		for rest != "" {
			var entry string
			if format == RFC7239 {
				rest, entry = cutLastUnquoted(rest, ',')
			} else {
				comma := strings.LastIndexByte(rest, ',')
				rest, entry = rest[:max(comma, 0)], rest[comma+1:]
			}
			if entry = header.Trim(entry); entry == "" {
				continue
			}
			addr, ok := format.parse(entry)
			if !ok {
				return peer, FromUnreadableChain
			}
			if hops++; hops == trusted.Hops || trusted.Hops == 0 && !trusted.Contains(addr) {
				return addr, FromHeader
			}
		}
	}
	return peer, FromTrustedPeer
}

// parse reads one entry of a header.
func (f Format) parse(entry string) (netip.Addr, bool) {
	switch f {
	case RFC7239:
		entry = forwardedFor(entry)
	case AddressAndPort:
		// There is always a port, however much it looks like the last group of an address.
		if colon := strings.LastIndexByte(entry, ':'); colon >= 0 && entry[0] != '[' && isPort(entry[colon:]) {
			return parseHost(entry[:colon])
		}
	}
	return ParseAddress(entry)
}
