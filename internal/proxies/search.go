package proxies

import (
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// Named routes that each invoke the next one twice would keep the search busy for ever. Past this
// many it gives up, and the handler counts as one whose place is unknown.
const maxInvoked = 100_000

// findings are about all that follows a handler.
type findings struct {
	// One list for each place where the handler runs; in a named route it may have several.
	// Each is in the order of the routes.
	lists  [][]candidate
	edits  []authorizationEdit
	source BodySource
}

func searchAfter(start caddyhttp.MiddlewareHandler, server *caddyhttp.Server) (all findings) {
	for place := 0; ; place++ {
		search := proxySearch{start: start, skip: place, named: server.NamedRoutes}
		search.routes(server.Routes, conditions{})
		if !search.started && server.Errors != nil {
			search.routes(server.Errors.Routes, conditions{})
		}
		if search.invoked > maxInvoked {
			return findings{}
		}
		if !search.started {
			return all
		}
		all = findings{append(all.lists, search.found), append(all.edits, search.edits...), max(all.source, search.bodySource())}
	}
}

// proxySearch walks routes in the order of a request, and collects the proxies
// that it meets after start.
type proxySearch struct {
	start    caddyhttp.MiddlewareHandler
	skip     int // how many places of start to pass over
	named    map[string]*caddyhttp.Route
	invoking []string // named routes may invoke each other in a circle
	invoked  int
	started  bool
	ended    bool // start is in a terminal route, which the search has left
	found    []candidate
	edits    []authorizationEdit

	hasReplyRoutes, hasIntercept bool // after start
}

func (s *proxySearch) bodySource() BodySource {
	switch {
	case s.hasIntercept && slices.ContainsFunc(s.found, func(c candidate) bool { return c.afterReply }):
		return AnyUpstream
	case s.hasReplyRoutes:
		return ResponseRoute
	default:
		return LastUpstream
	}
}

// routes takes what must hold for a request to get to routes from start.
func (s *proxySearch) routes(routes caddyhttp.RouteList, way conditions) {
	var startGroup string // its other routes cannot run after start
	groups := make(map[string][]caddyhttp.MatcherSets)
	for _, route := range routes {
		if s.ended || route.Group != "" && route.Group == startGroup {
			continue
		}
		startedBefore, inner := s.started, way
		if startedBefore {
			inner.matchers = append(slices.Clip(way.matchers), route.MatcherSets)
			inner.unless = slices.Concat(way.unless, groups[route.Group])
		}
		if route.Group != "" {
			groups[route.Group] = append(groups[route.Group], route.MatcherSets)
		}
		for _, handler := range route.Handlers {
			s.handler(handler, inner)
		}
		if s.started && !startedBefore {
			startGroup, s.ended = route.Group, s.ended || route.Terminal
		}
	}
}

func (s *proxySearch) handler(handler caddyhttp.MiddlewareHandler, way conditions) {
	if handler == s.start && !s.started {
		s.started = s.skip == 0
		s.skip--
	}
	switch handler := handler.(type) {
	case *caddyhttp.Subroute:
		if handler.Errors != nil {
			s.replyRoutes(handler.Errors.Routes, way)
		}
		s.routes(handler.Routes, way)
	case *caddyhttp.Invoke:
		if route := s.named[handler.Name]; route != nil && s.invoked <= maxInvoked && !slices.Contains(s.invoking, handler.Name) {
			s.invoking, s.invoked = append(s.invoking, handler.Name), s.invoked+1
			s.routes(caddyhttp.RouteList{*route}, way)
			s.invoking = s.invoking[:len(s.invoking)-1]
		}
	case *intercept.Intercept:
		s.hasIntercept = s.hasIntercept || s.started
		for _, response := range handler.HandleResponse {
			s.replyRoutes(response.Routes, way)
		}
	case *headers.Handler:
		if s.started && changesAuthorization(handler) {
			s.edits = append(s.edits, authorizationEdit{way, handler.Request, nil})
		}
	case *reverseproxy.Handler:
		if s.started {
			s.found = append(s.found, candidate{way, handler})
		}
		if s.started && changesAuthorization(handler.Headers) {
			s.edits = append(s.edits, authorizationEdit{way, handler.Headers.Request, handler})
		}
		for _, response := range handler.HandleResponse {
			s.replyRoutes(response.Routes, way)
		}
	}
}

// replyRoutes is for routes that run only after some replies or errors.
func (s *proxySearch) replyRoutes(routes caddyhttp.RouteList, way conditions) {
	way.afterReply = way.afterReply || s.started
	s.hasReplyRoutes = s.hasReplyRoutes || s.started && routes != nil
	s.routes(routes, way)
}
