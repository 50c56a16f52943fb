package chain

import (
	"fmt"
	"net/netip"
	"strings"
	"unicode"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/secret"
)

// ParseRanges reads CIDRs, bare addresses and the word private_ranges, separated
// by white space or commas.
func ParseRanges(text string) ([]netip.Prefix, error) {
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
				return nil, fmt.Errorf("%s is not an IP address or a CIDR range", secret.Quote(expr))
			}
			ranges = append(ranges, UnmapPrefix(prefix))
		}
	}
	return ranges, nil
}

// UnmapPrefix writes a range of mapped IPv4 addresses as IPv4, the form in which
// addresses are looked up.
func UnmapPrefix(prefix netip.Prefix) netip.Prefix {
	if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
		return netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	return prefix
}
