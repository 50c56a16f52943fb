package chain

import (
	"net/netip"
	"regexp"
	"strings"
	"unicode"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/secret"
)

// RangeError is an item of a list that is no range.
type RangeError struct {
	Item string
	Line int
}

func (e *RangeError) Error() string {
	return secret.Quote(e.Item) + " is not an IP address or a CIDR range"
}

var hostName = regexp.MustCompile(`^[[:alnum:]*.-]*[[:alpha:]][[:alnum:]-]*\.?(:\d+)?$`)

// Advice says what to write in place of the item.
func (e *RangeError) Advice() string {
	from, _, dashed := strings.Cut(e.Item, "-")
	_, isAddress := ParseAddress(from)
	switch {
	case e.Item[0] == ';' || strings.HasPrefix(e.Item, "//"):
		return "start a comment with #"
	case strings.HasPrefix(e.Item, "{file."):
		return "put a path with spaces in quotes"
	case e.Item[0] == '{' || e.Item[0] == '[' && !strings.Contains(e.Item, "]:"):
		return "JSON is not read; write the ranges alone, one on each line"
	case dashed && (isAddress || from == ""):
		return "write a span of addresses as CIDR ranges, such as 192.0.2.0/24"
	case hostName.MatchString(e.Item):
		return "to trust a host name, use trusted_proxies_source with a module that resolves it"
	default:
		return "write ranges like 192.0.2.0/24 or 2001:db8::1, with no port or zone"
	}
}

var lineEnd = regexp.MustCompile(`\r\n?|\n`)

// ParseRanges reads CIDRs, bare addresses and the word private_ranges, separated
// by white space, commas or semicolons. Quotes are ignored, and # starts a comment.
// Its error is a *RangeError.
func ParseRanges(text string) ([]netip.Prefix, error) {
	var ranges []netip.Prefix
	for i, line := range lineEnd.Split(text, -1) {
		line, _, _ = strings.Cut(strings.TrimSpace(line), "#")
		items := strings.FieldsFunc(line, func(c rune) bool { return c == ',' || c == ';' || unicode.IsSpace(c) })
		// Some formats comment a line out this way. To read it would trust what was removed.
		if len(items) > 0 && line[0] == ';' {
			return nil, &RangeError{Item: line, Line: i + 1}
		}
		for _, item := range items {
			var exprs []string
			switch item = strings.Trim(item, `"'“”‘’`); item {
			case "": // a quote on its own
			case "private_ranges":
				exprs = caddyhttp.PrivateRangesCIDR()
			default:
				exprs = []string{item}
			}
			for _, expr := range exprs {
				prefix, err := caddyhttp.CIDRExpressionToPrefix(expr)
				// A zone would be ignored, which trusts more than was written.
				if err != nil || strings.Contains(expr, "%") {
					return nil, &RangeError{Item: expr, Line: i + 1}
				}
				ranges = append(ranges, UnmapPrefix(prefix))
			}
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
