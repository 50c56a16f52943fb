package setting

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/chain"
)

// rangesPart is a comment, a line that starts with a semicolon, or a word, in which
// placeholders stay whole.
var rangesPart = regexp.MustCompile(`#[^\r\n]*|(?m:^[ \t]*;[^\r\n]*)|(?:\{(?:env|file)\.[^{}]*\}|[^\s,;#])+`)

// Ranges reads one item of trusted_proxies. It also returns the placeholders in it that
// hold no range.
//
// Each placeholder is read on its own, so that a comment ends with its file, and an
// error can say where it is.
func Ranges(setting string) (ranges []netip.Prefix, empty []string, err error) {
	for _, part := range rangesPart.FindAllString(setting, -1) {
		if part[0] == '#' {
			continue
		}
		if strings.Contains(part, "{file.{") {
			return nil, nil, errors.New("placeholders do not nest; in a Caddyfile, write {file.{$NAME}/<file>}")
		}
		text, err := Expand(part)
		if err != nil {
			return nil, nil, err
		}
		parsed, err := chain.ParseRanges(text)
		if bad, ok := errors.AsType[*chain.RangeError](err); ok {
			var where string
			if text != part {
				where = fmt.Sprintf(" (%s, line %d)", part, bad.Line)
			}
			return nil, nil, fmt.Errorf("%w%s; %s", bad, where, bad.Advice())
		}
		if len(parsed) == 0 && placeholderPattern.MatchString(part) {
			empty = append(empty, part)
		}
		ranges = append(ranges, parsed...)
	}
	return ranges, empty, nil
}
