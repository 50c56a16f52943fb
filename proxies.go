package contember

import (
	"net/http"
	"slices"
	"sync"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// laterProxies knows the reverse_proxy handlers that follow a Handler.
//
// A rewrite inside reverse_proxy works on a private copy of the request, which
// no other handler sees. Under "rewrite /tenant", a client could ask for
// /content/a/b and get an unsealed reply from the Tenant API. So we look such
// rewrites up in the server's routes and try them beforehand.
type laterProxies struct {
	once sync.Once
	list []laterProxy // in route order, up to the last one that rewrites
}

type laterProxy struct {
	when  []caddyhttp.MatcherSets // of the routes between the Handler and the proxy
	proxy *reverseproxy.Handler
}

// keepStreaming reports whether r still has a streaming path once the proxy that
// takes it has applied its rewrite.
func (l *laterProxies) keepStreaming(h *Handler, r *http.Request) bool {
	// The routes are complete only once the server runs.
	l.once.Do(func() {
		if server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); server != nil {
			l.list = proxiesAfter(h, server)
		}
	})
	for _, later := range l.list {
		if slices.ContainsFunc(later.when, func(sets caddyhttp.MatcherSets) bool {
			match, err := sets.AnyMatchWithError(r)
			return err == nil && !match
		}) {
			continue
		}
		if rewrite := later.proxy.Rewrite; rewrite != nil {
			trial := r.Clone(r.Context())
			if rewrite.Rewrite(trial, replacer(r)); !isStreamingPath(trial.URL) {
				return false
			}
		}
		if len(later.proxy.HandleResponse) == 0 {
			break // the request goes no further
		}
	}
	return true
}

func proxiesAfter(h *Handler, server *caddyhttp.Server) []laterProxy {
	search := proxySearch{start: h, named: server.NamedRoutes}
	search.routes(server.Routes, nil)
	if !search.started && server.Errors != nil {
		search.routes(server.Errors.Routes, nil)
	}
	list := search.found
	for len(list) > 0 && list[len(list)-1].proxy.Rewrite == nil {
		list = list[:len(list)-1]
	}
	return list
}

// proxySearch walks routes in the order of a request, and collects the proxies
// that it meets after start.
type proxySearch struct {
	start    *Handler
	named    map[string]*caddyhttp.Route
	invoking []string // named routes may invoke each other in a circle
	started  bool
	ended    bool // start is in a terminal route, which the search has left
	found    []laterProxy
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
	switch handler := handler.(type) {
	case *Handler:
		s.started = s.started || handler == s.start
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
			s.found = append(s.found, laterProxy{when: when, proxy: handler})
		}
		for _, response := range handler.HandleResponse {
			s.routes(response.Routes, when)
		}
	}
}
