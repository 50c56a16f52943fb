package integration

import (
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func wantUnroutable(x Exchange, cause string) {
	x.T.Helper()
	x.WantError(400, cause)
	if x.Upstream != nil {
		x.T.Errorf("the upstream got %s", x.Upstream.RequestURI)
	}
}

func TestAmbiguousRequestsAreRefused(t *testing.T) {
	for _, site := range []string{Proxied(""), Proxied(WithKey), Shortcut(WithKey)} {
		e := StartSite(t, site)
		for cause, targets := range map[string][]string{
			". or .. segment": {
				"/./tenant", "/content/a/../../tenant", "/content/%2e%2e/tenant", "/content/.%2E/tenant", "/tenant/.",
				"/content/a%2fb/../../tenant", "/content/a%2f..%2f..%2ftenant", "http://api.example.com/content/../tenant",
			},
			"doubled slash": {"//tenant", "/content//tenant"},
			"escaped slash": {"/system/a%2Fb", "/%63ontent/a/b", "/content/%252e%252e/tenant", `/content/a\..\..\tenant`},
			"start with":    {"*", "x:tenant"},
		} {
			for _, target := range targets {
				t.Log(target)
				wantUnroutable(e.Send(PublicPeer, "POST "+target, "Host: api.example.com"), cause)
			}
		}
		wantUnroutable(e.Send(PublicPeer, "POST /content/tenant", "Host: ,x"), "Host header")
	}
}

func TestGuardOutsideAStrippedPrefix(t *testing.T) {
	e := StartSite(t, "handle /api/tenant* {\nrespond 403\n}\nhandle_path /api/* {\n"+Proxied(WithKey)+"}")
	wantUnroutable(e.Send(PublicPeer, "POST /api/a%2fb/../tenant"), "segment")
	// A base URL with a slash at its end is an ordinary mistake.
	if x := e.Send(PublicPeer, "POST /api//content/a/b"); x.Upstream == nil || x.Upstream.RequestURI != "/content/a/b" {
		t.Errorf("got %d %s", x.Status, x.Body)
	}
}

// engineSegments is the engine's rule: the path of the WHATWG URL of the host, up
// to its first comma, and the target.
func engineSegments(host, target string) (segments []string) {
	host, _, _ = strings.Cut(host, ",")
	target, _, _ = strings.Cut(target, "?")
	target, _, _ = strings.Cut(target, "#")
	parts := strings.Split(strings.TrimLeft(strings.ReplaceAll(host+target, `\`, "/"), "/"), "/")
	for _, part := range parts[1:] {
		switch strings.ReplaceAll(strings.ToLower(part), "%2e", ".") {
		case ".":
		case "..":
			segments = segments[:max(len(segments)-1, 0)]
		default:
			segments = append(segments, part)
		}
	}
	return segments
}

// TestMatchersAndEngineAgree has a real matcher report the path that it saw before
// any rewrite, and compares that with the engine's reading of what arrived.
func TestMatchersAndEngineAgree(t *testing.T) {
	SetLogLevel(t, "ERROR")
	const record = "@any path_regexp seen (?s).*\nrequest_header @any X-Seen {re.seen.0}\n"
	edge := Shortcut(WithKey)
	for name, c := range map[string]struct{ site, prefix string }{
		"no rewrite":       {edge, ""},
		"handle_path":      {"handle_path /api/* {\n" + edge + "}", "/api"},
		"uri strip_prefix": {"handle /api/* {\nuri strip_prefix /api\n" + edge + "}", "/api"},
		"stripped later":   {"route /api/* {\n" + Block(WithKey) + "uri strip_prefix /api\nreverse_proxy UPSTREAM\n}", "/api"},
	} {
		t.Run(name, func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, 2))
			pick := func(from ...string) string { return from[random.IntN(len(from))] }
			e := StartSite(t, "route {\n"+record+c.site+"\n}")
			var forwarded, refused int
			for range 1500 {
				target := pick(c.prefix, c.prefix, c.prefix, "")
				for range 1 + random.IntN(4) {
					target += pick("/", "/", "/", "/", "/", "/", "/", "//", "/a%2f", "/%2F", `/\`, "/%5c") + pick(
						"content", "content", "tenant", "tenant", "system", "api", "a", "a", "a%20b", "a;b", "a#b", "a%3fb",
						"..", ".", "%2e%2e", ".%2E", "%2e", "%252e%252e", "%74enant", "",
					)
				}
				x := e.Send(PublicPeer, "POST "+target, "Host: "+pick("a", "a", "a", "a:1", "[::1]", "a,b", ",x"))
				if x.Status == 400 {
					refused++
				}
				if x.Upstream == nil {
					continue
				}
				forwarded++
				matched := &url.URL{Path: strings.TrimPrefix(x.Upstream.Header.Get("X-Seen"), c.prefix)}
				want := strings.Split(strings.ToLower(matched.EscapedPath()), "/")[1:]
				if got := engineSegments(x.Upstream.Host, strings.ToLower(x.Upstream.RequestURI)); !slices.Equal(got, want) {
					t.Fatalf("%s on %s: Caddy matched %q, and the engine reads %q", target, x.Upstream.Host, want, got)
				}
			}
			if forwarded < 100 || refused < 100 {
				t.Errorf("%d forwarded and %d refused are too few to prove much", forwarded, refused)
			}
		})
	}
}
