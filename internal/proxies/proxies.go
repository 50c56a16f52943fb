// Package proxies finds the reverse_proxy handlers that follow a handler in Caddy's
// routes. Sealing depends on it.
package proxies

import (
	"net/http"
	"net/url"
	"slices"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// Finder knows the reverse_proxy handlers that follow a handler.
//
// A rewrite inside reverse_proxy works on a private copy of the request, which
// no other handler sees. Under "rewrite /tenant", a client could ask for
// /content/a/b and get an unsealed reply from the Tenant API. So we look such
// rewrites up in the server's routes and try them beforehand.
type Finder struct {
	start caddyhttp.MiddlewareHandler
	once  sync.Once
	// One list for each place of start, which has several in a named route. Each is
	// in route order, up to the last proxy that rewrites.
	lists [][]candidate
}

type candidate struct {
	when  []caddyhttp.MatcherSets // of the routes between the handler and the proxy
	proxy *reverseproxy.Handler
}

// After returns the proxies that follow start, which must be a pointer.
func After(start caddyhttp.MiddlewareHandler) *Finder { return &Finder{start: start} }

// AllRewrites reports whether ok holds for each URL to which a proxy would
// rewrite r.
func (f *Finder) AllRewrites(r *http.Request, ok func(*url.URL) bool) bool {
	// The routes are complete only once the server runs.
	f.once.Do(func() {
		if server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); server != nil {
			f.lists = proxiesAfter(f.start, server)
		}
	})
	for _, list := range f.lists {
		if !allRewrites(list, r, ok) {
			return false
		}
	}
	return true
}

func allRewrites(list []candidate, r *http.Request, ok func(*url.URL) bool) bool {
	for _, c := range list {
		if slices.ContainsFunc(c.when, func(sets caddyhttp.MatcherSets) bool {
			match, err := sets.AnyMatchWithError(r)
			return err == nil && !match
		}) {
			continue
		}
		if rewrite := c.proxy.Rewrite; rewrite != nil {
			trial := r.Clone(r.Context())
			if rewrite.Rewrite(trial, r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)); !ok(trial.URL) {
				return false
			}
		}
		if len(c.proxy.HandleResponse) == 0 {
			break // the request goes no further
		}
	}
	return true
}

func proxiesAfter(start caddyhttp.MiddlewareHandler, server *caddyhttp.Server) (lists [][]candidate) {
	for place := 0; ; place++ {
		search := proxySearch{start: start, skip: place, named: server.NamedRoutes}
		search.routes(server.Routes, nil)
		if !search.started && server.Errors != nil {
			search.routes(server.Errors.Routes, nil)
		}
		if !search.started {
			return lists
		}
		list := search.found
		for len(list) > 0 && list[len(list)-1].proxy.Rewrite == nil {
			list = list[:len(list)-1]
		}
		if len(list) > 0 {
			lists = append(lists, list)
		}
	}
}

// proxySearch walks routes in the order of a request, and collects the proxies
// that it meets after start.
type proxySearch struct {
	start    caddyhttp.MiddlewareHandler
	skip     int // how many places of start to pass over
	named    map[string]*caddyhttp.Route
	invoking []string // named routes may invoke each other in a circle
	started  bool
	ended    bool // start is in a terminal route, which the search has left
	found    []candidate
}

func (s *proxySearch) routes(routes caddyhttp.RouteList, when []caddyhttp.MatcherSets) {
	var startGroup string // its other routes cannot run after start
	for _, route := range routes {
		if s.ended || route.Group != "" && route.Group == startGroup {
			continue
		}
		startedBefore, inner := s.started, when
		if startedBefore {
			inner = append(slices.Clip(when), route.MatcherSets)
		}
		for _, handler := range route.Handlers {
			s.handler(handler, inner)
		}
		if s.started && !startedBefore {
			startGroup, s.ended = route.Group, s.ended || route.Terminal
		}
	}
}

func (s *proxySearch) handler(handler caddyhttp.MiddlewareHandler, when []caddyhttp.MatcherSets) {
	if handler == s.start && !s.started {
		s.started = s.skip == 0
		s.skip--
	}
	switch handler := handler.(type) {
	case *caddyhttp.Subroute:
		s.routes(handler.Routes, when)
	case *caddyhttp.Invoke:
		if route := s.named[handler.Name]; route != nil && !slices.Contains(s.invoking, handler.Name) {
			s.invoking = append(s.invoking, handler.Name)
			s.routes(caddyhttp.RouteList{*route}, when)
			s.invoking = s.invoking[:len(s.invoking)-1]
		}
	case *reverseproxy.Handler:
		if s.started {
			s.found = append(s.found, candidate{when: when, proxy: handler})
		}
		for _, response := range handler.HandleResponse {
			s.routes(response.Routes, when)
		}
	}
}
