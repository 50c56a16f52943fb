package session

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/header"
)

// IsCacheOverride reports whether some shared caches obey a header in place of Cache-Control.
// That goes for CDN-Cache-Control and its vendors' variants too (RFC 9213).
func IsCacheOverride(name string) bool {
	return strings.HasSuffix(name, "-Cache-Control") || slices.Contains([]string{"Expires", "Surrogate-Control", "X-Accel-Expires", "Edge-Control"}, name)
}

// MarkPrivate keeps a reply to a request with the Placeholder out of caches. All users
// send that same Authorization, so a cache that tells them apart by it would serve one
// user's reply to the next.
func MarkPrivate(headers http.Header) {
	for name := range headers {
		if IsCacheOverride(name) {
			delete(headers, name)
		}
	}
	headers["Cache-Control"] = []string{"no-store"}

	// All in one line, since nginx before 1.23 reads only the last.
	header.RemoveItems(headers, "Vary", ",", func(name string) bool { return strings.EqualFold(name, "Cookie") })
	headers["Vary"] = []string{strings.Join(append(slices.Clip(headers["Vary"]), "Cookie"), ", ")}
}
