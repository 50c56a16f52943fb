package engine

import (
	"fmt"
	"net/url"
	"path"
	"strings"
	"testing"
)

// FuzzStreamingPath normalises more eagerly than the engine does, and finds no
// way from a streaming path to the Tenant API.
func FuzzStreamingPath(f *testing.F) {
	for _, seed := range []string{"/content/a/b", "/content/%2e%2e/tenant", `/system/a\..\..\tenant`, "/export", "//export", "/actions/tenant/"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil || !isStreamingPath(u) {
			return
		}
		sent, _, _ := strings.Cut(u.RequestURI(), "?")
		normal := path.Clean(strings.NewReplacer(`\`, "/", "%2e", ".", "%2f", "/", "%5c", "/").Replace(strings.ToLower(sent)))
		if normal != strings.ToLower(strings.TrimSuffix(sent, "/")) || normal == "/tenant" {
			t.Fatalf("%q streams, but may be %q", target, normal)
		}
	})
}

func TestOnlyEscapesThatCouldChangeTheRouteAreRefused(t *testing.T) {
	for c := range 256 {
		want := strings.ContainsRune(`/\%`, rune(c)) || url.QueryEscape(string(rune(c))) == string(rune(c))
		for _, format := range []string{"/a%%%02xb", "/a%%%02Xb"} {
			u, _ := url.ParseRequestURI(fmt.Sprintf(format, c))
			if err := CheckRouting("a", u, u); (err != nil) != want {
				t.Errorf("%s gave %v", u, err)
			}
		}
	}
}
