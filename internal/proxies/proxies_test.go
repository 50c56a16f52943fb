package proxies

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
)

type routes = caddyhttp.RouteList

// edge stands for the handler whose proxies are wanted.
var edge = &caddyhttp.StaticResponse{}

func route(handlers ...caddyhttp.MiddlewareHandler) caddyhttp.Route {
	return caddyhttp.Route{Handlers: handlers}
}

func when(matcher any, r caddyhttp.Route) caddyhttp.Route {
	r.MatcherSets = caddyhttp.MatcherSets{{matcher}}
	return r
}

func inGroup(r caddyhttp.Route) caddyhttp.Route {
	r.Group = "handle"
	return r
}

func terminal(r caddyhttp.Route) caddyhttp.Route {
	r.Terminal = true
	return r
}

// proxy dials engine:4000, and rewrites the path to uri unless that is empty.
func proxy(uri string, responses ...caddyhttp.Route) *reverseproxy.Handler {
	p := &reverseproxy.Handler{Upstreams: reverseproxy.UpstreamPool{{Dial: "engine:4000"}}}
	if uri != "" {
		p.Rewrite = &rewrite.Rewrite{URI: uri}
	}
	if responses != nil {
		p.HandleResponse = []caddyhttp.ResponseHandler{{Routes: responses}}
	}
	return p
}

type failingMatcher struct{}

func (failingMatcher) MatchWithError(*http.Request) (bool, error) { return false, errors.New("broken") }

func newRequest(server *caddyhttp.Server) *http.Request {
	return caddyhttp.PrepareRequest(httptest.NewRequest("POST", "/content/a/b?q=1", nil), caddy.NewReplacer(), nil, server)
}

func TestAllRewritesTriesEachProxyThatTheRequestCanReach(t *testing.T) {
	invoke := func(name string) *caddyhttp.Invoke { return &caddyhttp.Invoke{Name: name} }
	named := map[string]*caddyhttp.Route{
		"edge":   new(route(edge)),
		"proxy":  new(route(proxy("/named"))),
		"circle": new(route(invoke("circle"), proxy("/a"))),
	}
	for name, c := range map[string]struct {
		routes, errors routes
		want           []string
	}{
		"in the same route":     {routes: routes{route(edge, proxy("/a"))}, want: []string{"/a"}},
		"with no rewrite":       {routes: routes{route(edge, proxy(""), proxy("/a"))}},
		"before the edge":       {routes: routes{route(proxy("/a")), route(edge), route(proxy("/b"))}, want: []string{"/b"}},
		"behind another proxy":  {routes: routes{route(edge, proxy("/a")), route(proxy("/b"))}, want: []string{"/a"}},
		"for another path":      {routes: routes{route(edge), when(caddyhttp.MatchPath{"/x"}, route(proxy("/a"))), route(proxy("/b"))}, want: []string{"/b"}},
		"with a broken matcher": {routes: routes{route(edge), when(failingMatcher{}, route(proxy("/a")))}, want: []string{"/a"}},
		"in a subroute":         {routes: routes{route(edge, &caddyhttp.Subroute{Routes: routes{route(proxy("/a"))}})}, want: []string{"/a"}},
		"in a response route":   {routes: routes{route(edge, proxy("/a", route(proxy("/b"))))}, want: []string{"/a", "/b"}},
		"in a second response route": {
			routes: routes{route(edge, &reverseproxy.Handler{HandleResponse: []caddyhttp.ResponseHandler{{Routes: routes{route(proxy(""))}}, {Routes: routes{route(proxy("/b"))}}}})},
			want:   []string{"/b"},
		},
		"in a subroute's error route": {
			routes: routes{route(edge, &caddyhttp.Subroute{Routes: routes{route(proxy("/a"))}, Errors: &caddyhttp.HTTPErrorConfig{Routes: routes{route(proxy("/b"))}}})},
			want:   []string{"/b", "/a"},
		},
		"behind a handle that may be passed over": {routes: routes{route(edge), inGroup(route()), inGroup(route(proxy(""))), route(proxy("/b"))}, want: []string{"/b"}},
		"behind a handle that is taken":           {routes: routes{route(edge), inGroup(route(proxy(""))), inGroup(route(proxy("/b")))}},
		"in another handle":                       {routes: routes{inGroup(route(edge)), inGroup(route(proxy("/a"))), route(proxy("/b"))}, want: []string{"/b"}},
		"in another site":                         {routes: routes{terminal(route(edge)), route(proxy("/a"))}},
		"in an error route":                       {routes: routes{route(proxy("/a"))}, errors: routes{route(edge, proxy("/b"))}, want: []string{"/b"}},
		"in a named route":                        {routes: routes{route(edge, invoke("proxy"))}, want: []string{"/named"}},
		"in a circle":                             {routes: routes{route(edge, invoke("circle"))}, want: []string{"/a"}},
		"after each invoke": {
			routes: routes{terminal(route(invoke("edge"), proxy("/a"))), terminal(route(invoke("edge"), proxy("/b")))},
			want:   []string{"/a", "/b"},
		},
	} {
		r := newRequest(&caddyhttp.Server{Routes: c.routes, Errors: &caddyhttp.HTTPErrorConfig{Routes: c.errors}, NamedRoutes: named})
		var tried []string
		After(edge).AllRewrites(r, func(u *url.URL) bool {
			tried = append(tried, u.Path)
			return true
		})
		if !slices.Equal(tried, c.want) || r.URL.Path != "/content/a/b" {
			t.Errorf("%s: tried %q, want %q; the request's path is %s", name, tried, c.want, r.URL.Path)
		}
		if got := After(edge).AllRewrites(r, func(*url.URL) bool { return false }); got != (c.want == nil) {
			t.Errorf("%s: with every URL refused, got %v", name, got)
		}
	}
}

func TestAnsweredNamesOnePathOrNone(t *testing.T) {
	forwardAuth := proxy("/auth", route())
	forwardAuth.Rewrite.Method = "GET"
	for name, c := range map[string]struct {
		after     routes
		dialled   string
		rewritten bool
		path      string
		err       error
	}{
		"a plain proxy":              {after: routes{route(proxy(""))}, dialled: "engine:4000", path: "/content/a/b"},
		"a proxy's own rewrite":      {after: routes{route(proxy("/e{http.request.uri.path}"))}, dialled: "engine:4000", path: "/e/content/a/b"},
		"behind forward_auth":        {after: routes{route(forwardAuth, proxy(""))}, dialled: "engine:4000", path: "/content/a/b"},
		"matched before its rewrite": {after: routes{when(caddyhttp.MatchPath{"/x"}, route(proxy("")))}, dialled: "engine:4000", rewritten: true, path: "/content/a/b"},

		"nothing dialled":            {after: routes{route(proxy(""))}, err: errNoProxy},
		"an unknown address":         {after: routes{route(proxy(""))}, dialled: "app:3000", err: errNoProxy},
		"two rewrites":               {after: routes{route(proxy("/a", route(proxy("/b"))))}, dialled: "engine:4000", err: errUnknownPath},
		"a response route's rewrite": {after: routes{route(proxy("", route()))}, dialled: "engine:4000", rewritten: true, err: errUnknownPath},
	} {
		r := newRequest(&caddyhttp.Server{Routes: append(routes{route(edge)}, c.after...)})
		caddyctx.Replacer(r).Set("http.reverse_proxy.upstream.hostport", c.dialled)
		caddyctx.Replacer(r).Set("http.reverse_proxy.upstream.address", c.dialled)
		upstream, err := After(edge).Answered(r, c.rewritten)
		if !errors.Is(err, c.err) {
			t.Errorf("%s: got %v, want %v", name, err, c.err)
		} else if err == nil && (upstream.url.String() != c.path || upstream.proxy.Upstreams[0].Dial != c.dialled || upstream.proxy.Rewrite != nil) {
			t.Errorf("%s: got %s at %v, want %s", name, &upstream.url, upstream.proxy.Upstreams, c.path)
		}
	}
}
