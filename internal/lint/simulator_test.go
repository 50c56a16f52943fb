package lint

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	_ "github.com/caddyserver/caddy/v2/modules/standard" // the directives
)

// readSite reads directives, which run in the order written. A vars directive stands for
// an edge with a key.
func readSite(t *testing.T, directives string) *site {
	t.Helper()
	text := ":80 {\nroute {\n" + strings.NewReplacer("; ", "\n", "[ ", "{\n", " ]", "\n}", "EDGE", "vars edge yes").Replace(directives) + "\n}\n}"
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(text), nil)
	var config struct{ Apps struct{ HTTP caddyhttp.App } }
	if err = errors.Join(err, json.Unmarshal(adapted, &config)); err != nil {
		t.Fatal(err)
	}
	source := readServer(config.Apps.HTTP.Servers["srv0"], func(h caddyhttp.MiddlewareHandler) *Settings {
		if _, ok := h.(*caddyhttp.VarsMiddleware); ok {
			return &Settings{IsEdge: true, Keyed: true}
		}
		return nil
	})
	s := newSite(source, newBudget(nil), 0)
	s.expand(source.routes)
	return s
}

// upstreamsReached lists the upstreams that get a request, with a star where it has the key.
func upstreamsReached(s *site) (upstreams []string) {
	for h, r := range s.visits {
		if h.proxy() != nil && r.hasKey() {
			upstreams = append(upstreams, h.target()+"*")
		} else if h.proxy() != nil {
			upstreams = append(upstreams, h.target())
		}
	}
	return sortedSet(upstreams)
}

func TestSimulatorFollowsRequestsAsCaddyWould(t *testing.T) {
	for directives, want := range map[string]string{
		"EDGE; reverse_proxy a:1; reverse_proxy b:1":                                    "a:1*",
		"reverse_proxy /x a:1; EDGE; reverse_proxy b:1":                                 "a:1 b:1*",
		"handle /api/* [ EDGE ]; reverse_proxy /api/v1/* a:1; reverse_proxy /app/* b:1": "a:1* b:1",
		"handle /API/* [ EDGE ]; reverse_proxy /api/* a:1":                              "a:1*",
		"handle /api/* [ EDGE ]; handle [ reverse_proxy a:1 ]":                          "a:1",
		"handle_path /api/* [ EDGE ]; reverse_proxy /tenant b:1":                        "b:1 b:1*",
		"handle /api/* [ EDGE ]; @j path *.json; reverse_proxy @j a:1":                  "a:1 a:1*",
		"EDGE; respond /x* 403; reverse_proxy /x/y a:1; reverse_proxy b:1":              "b:1*",
		"EDGE; request_header /app* -Authorization; reverse_proxy /app* a:1":            "a:1",
		"EDGE; reverse_proxy a:1 [ handle_response [ reverse_proxy b:1 ] ]":             "a:1* b:1*",

		// Conditions: equal ones agree, different ones are independent, and hosts exclude each other.
		"@a header A 1; @b header A 1; handle @a [ EDGE ]; reverse_proxy @b a:1; reverse_proxy b:1": "a:1* b:1",
		"@a header A 1; @b header B 1; handle @a [ EDGE ]; reverse_proxy @b a:1":                    "a:1 a:1*",
		"@a header A 1; @b not header A 1; handle @a [ EDGE ]; reverse_proxy @b a:1":                "a:1",
		"@a host a.test; @b host b.test; handle @a [ EDGE ]; reverse_proxy @b a:1":                  "a:1",
	} {
		site := readSite(t, directives)
		finished := simulate(site)
		if got := strings.Join(upstreamsReached(site), " "); !finished || got != want {
			t.Errorf("%s: got %s, want %s; finished: %v", directives, got, want, finished)
		}
	}
}

func TestTheIndexSkipsNoRouteThatMatches(t *testing.T) {
	patterns := []string{"/a", "/a*", "/a/*/c", "*.json", "*b*", "/A/B", "/a/b/*", "/?", "/[ab]/c", "*"}
	var directives string
	for _, pattern := range patterns {
		directives += "@" + pattern + " path " + pattern + "; respond @" + pattern + " 403; "
	}
	site := readSite(t, directives+"EDGE")
	list := site.handlers[0].lists[0]
	for _, path := range append(samplePaths(site), "/A", "/a/b", "/b/c", "/a/b/c.json") {
		var offered []*route
		for r := list.next(0, path); r != nil; r = list.next(r.index+1, path) {
			offered = append(offered, r)
		}
		for _, r := range list.routes {
			if matches, _ := newSimulator(site).match(r.match, path); matches && !slices.Contains(offered, r) {
				t.Errorf("%s matches %q, which the index skips", path, r.match.all()[0].paths)
			}
		}
	}
	if first := list.next(0, "/zzz"); first.match.all()[0].paths[0] != "*.json" {
		t.Errorf("the index offers %q for /zzz", first.match.all()[0].paths)
	}
}
