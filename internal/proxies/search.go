package proxies

import (
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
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
	source BodySource

	setsAuthorization bool // a request_header or a header_up gives it a value
	hasPlugin         bool
}

func searchAfter(start caddyhttp.MiddlewareHandler, server *caddyhttp.Server) (all findings) {
	for place := 0; ; place++ {
		search := proxySearch{all: &all, start: start, skip: place, named: server.NamedRoutes}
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
		all.lists = append(all.lists, search.found)
		all.source = max(all.source, search.bodySource())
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
	ended    bool // no request gets from start to what is left
	found    []candidate
	all      *findings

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
			inner = way.through(route.MatcherSets, groups[route.Group])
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
	if s.ended {
		return
	}
	if handler == s.start && !s.started {
		s.started = s.skip == 0
		s.skip--
	} else if s.started {
		s.all.setsAuthorization = s.all.setsAuthorization || setsAuthorization(handler)
		s.all.hasPlugin = s.all.hasPlugin || IsPlugin(handler)
	}
	switch handler := handler.(type) {
	case *caddyhttp.Subroute:
		if handler.Errors != nil {
			s.replyRoutes(handler.Errors.Routes, way)
		}
		s.routes(handler.Routes, way)
	case *caddyhttp.Invoke:
		s.invoke(handler.Name, way)
	case *intercept.Intercept:
		s.hasIntercept = s.hasIntercept || s.started
		for _, response := range handler.HandleResponse {
			s.replyRoutes(response.Routes, way)
		}
	case *reverseproxy.Handler:
		if s.started {
			s.found = append(s.found, candidate{way, handler})
		}
		for _, response := range handler.HandleResponse {
			s.replyRoutes(response.Routes, way)
		}
		if s.started && !way.optional && !way.afterReply && handler.HandleResponse == nil {
			s.ended = true
		}
	}
}

func (s *proxySearch) invoke(name string, way conditions) {
	route := s.named[name]
	isCircle := slices.Contains(s.invoking, name)
	if route == nil || isCircle || s.invoked > maxInvoked {
		return
	}
	s.invoked++
	s.invoking = append(s.invoking, name)
	s.routes(caddyhttp.RouteList{*route}, way)
	s.invoking = s.invoking[:len(s.invoking)-1]
}

// replyRoutes is for routes that run only after some replies or errors.
func (s *proxySearch) replyRoutes(routes caddyhttp.RouteList, way conditions) {
	way.afterReply = way.afterReply || s.started
	s.hasReplyRoutes = s.hasReplyRoutes || s.started && routes != nil
	s.routes(routes, way)
}
