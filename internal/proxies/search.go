package proxies

import (
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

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
		lists = append(lists, search.found)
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
