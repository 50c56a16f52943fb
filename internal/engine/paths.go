// Package engine holds what the edge knows of the engine's HTTP interface: how it
// routes, and the shape of its errors.
package engine

import (
	"net/url"
	"strings"
)

// IsStreamingPath reports whether u plainly names one of the engine's routes
// other than the Tenant API.
//
// The engine finds the Tenant API under many spellings, among them /TENANT,
// /content/%2e%2e/tenant and /content/a/..\..\tenant. So we list what is safe
// and seal the rest, with no attempt to normalise as the engine does.
func IsStreamingPath(u *url.URL) bool {
	if u.RawPath != "" || u.Opaque != "" {
		return false
	}
	path, rooted := strings.CutPrefix(strings.TrimSuffix(u.Path, "/"), "/")
	route, rest, nested := strings.Cut(path, "/")
	switch route {
	case "import", "export":
		return rooted && !nested
	case "content", "system", "actions":
		// The engine routes by the URL "http://" + host + path, where host is the
		// Host header up to its first comma. Given "Host: ,x", it takes the first
		// segment for the host, and /content/tenant becomes /tenant.
		return rooted && !strings.EqualFold(rest, "tenant") && hasPlainSegments(rest)
	default:
		return false
	}
}

// hasPlainSegments reports whether each segment of path looks like a slug.
func hasPlainSegments(path string) bool {
	previous := byte('/')
	for _, c := range []byte(path) {
		switch {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '-', c == '_':
		case (c == '/' || c == '.') && previous != '/':
		default:
			return false
		}
		previous = c
	}
	return previous != '/'
}
