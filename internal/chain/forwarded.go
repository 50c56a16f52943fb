package chain

import (
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/header"
)

// cutLastUnquoted splits s around its last sep outside a quoted string. With no
// such sep, all of s is last.
//
// It reads from the right, so a quote that the client leaves open cannot
// swallow the element that a proxy appends. From that side, a quoted string
// ends at the next quote with no backslash before it.
func cutLastUnquoted(s string, sep byte) (rest, last string) {
	quoted := false
	for i := len(s) - 1; i >= 0; i-- {
		switch {
		case s[i] == '"' && (!quoted || i == 0 || s[i-1] != '\\'):
			quoted = !quoted
		case s[i] == sep && !quoted:
			return s[:i], s[i+1:]
		}
	}
	return "", s
}

// forwardedFor returns the "for" parameter of one element of a Forwarded header
// (RFC 7239), or "" unless the element is well formed and has exactly one.
func forwardedFor(element string) string {
	var node string
	var found bool
	for element != "" {
		var pair string
		element, pair = cutLastUnquoted(element, ';')
		if pair = header.Trim(pair); pair == "" {
			continue
		}
		name, value, ok := strings.Cut(pair, "=")
		if !ok || strings.Contains(name, `"`) {
			return ""
		}
		if n := len(value); n >= 2 && value[0] == '"' && value[n-1] == '"' {
			value = value[1 : n-1]
		} else if strings.Contains(value, `"`) {
			return ""
		}
		if strings.EqualFold(name, "for") {
			if found {
				return ""
			}
			node, found = value, true
		}
	}
	return node
}
