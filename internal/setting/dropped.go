package setting

import (
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// DroppedHeader returns a warning if server removes the header that an option names
// before any handler runs, or else "".
//
// To CGI, an underscore or a dot in a header's name is a hyphen. So Caddy drops such
// names unless they are expected, and then drops their spelling with hyphens instead.
func DroppedHeader(server *caddyhttp.Server, option, name string) string {
	if server == nil {
		return ""
	}
	warning := fmt.Sprintf("Caddy drops the header %s of %s from every request, so the edge never reads it; ", name, option)
	var remedy string
	for _, rule := range []struct {
		separator, option string
		expected          []string
	}{
		{".", "expected_dot_headers", server.ExpectedDotHeaders},
		{"_", "expected_underscore_headers", server.ExpectedUnderscoreHeaders},
	} {
		hasBoth := strings.Contains(name, "_") && strings.Contains(name, ".") // then no wildcard counts
		switch {
		case !strings.ContainsAny(name, "_."):
			if slices.ContainsFunc(rule.expected, func(entry string) bool { return covers(strings.ReplaceAll(entry, rule.separator, "-"), name) }) {
				return warning + "spell it as in the server option " + rule.option
			}
		case !strings.Contains(name, rule.separator):
		case slices.ContainsFunc(rule.expected, func(entry string) bool { return strings.EqualFold(entry, name) || !hasBoth && covers(entry, name) }):
			return ""
		default:
			remedy = warning + "list it in the server option " + rule.option + ", or use a name with hyphens"
		}
	}
	return remedy
}

// covers reports whether name is entry, which may end with a wildcard.
func covers(entry, name string) bool {
	prefix, wildcard := strings.CutSuffix(strings.ToLower(entry), "*")
	return strings.EqualFold(entry, name) || wildcard && strings.HasPrefix(strings.ToLower(name), prefix)
}
