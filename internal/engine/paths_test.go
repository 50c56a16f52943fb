package engine

import (
	"net/url"
	"path"
	"strings"
	"testing"
)

// FuzzStreamingPath normalises more eagerly than the engine does, and finds no
// way from a streaming path to the Tenant API.
func FuzzStreamingPath(f *testing.F) {
	for _, seed := range []string{"/content/a/b", "/content/%2e%2e/tenant", `/system/a\..\..\tenant`, "/export", "/actions/tenant/"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil || !IsStreamingPath(u) {
			return
		}
		sent, _, _ := strings.Cut(u.RequestURI(), "?")
		normal := path.Clean(strings.NewReplacer(`\`, "/", "%2e", ".", "%2f", "/", "%5c", "/").Replace(strings.ToLower(sent)))
		_, afterFirst, _ := strings.Cut(normal[1:], "/")
		if normal != strings.ToLower(strings.TrimSuffix(sent, "/")) || normal == "/tenant" || afterFirst == "tenant" {
			t.Fatalf("%q streams, but may be %q", target, normal)
		}
	})
}
