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
	lists [][]candidate

	hasRewrite        bool // a proxy has one of its own
	hasResponseRoutes bool // a proxy has a handle_response
	replacesReplies   bool // an intercept or an error route may write a body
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

	// The sources of the handle_response blocks from which a request can get to where the search is.
	open []*BodySource
}

// routes takes what must hold for a request to get to routes from start.
func (s *proxySearch) routes(routes caddyhttp.RouteList, way conditions) {
	var startGroup string // its other routes cannot run after start
	groups := make(map[string][]caddyhttp.MatcherSets)
	for _, route := range routes {
		if s.ended || route.Group != "" && route.Group == startGroup {
			continue
		}
		startedBefore := s.started
		inner := way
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
			startGroup = route.Group
			s.ended = s.ended || route.Terminal
		}
	}
}

func (s *proxySearch) handler(handler caddyhttp.MiddlewareHandler, way conditions) {
	switch {
	case s.ended:
		return
	case s.started:
		s.note(handler, way)
	case handler == s.start:
		s.started = s.skip == 0
		s.skip--
	}
	switch handler := handler.(type) {
	case *caddyhttp.Subroute:
		if handler.Errors != nil {
			s.replacingRoutes(handler.Errors.Routes, way)
			way.optional = s.started // those go on to the routes after it
		}
		s.routes(handler.Routes, way)
	case *caddyhttp.Invoke:
		s.invoke(handler.Name, way)
	case *intercept.Intercept:
		for _, response := range handler.HandleResponse {
			s.replacingRoutes(response.Routes, way)
		}
	case *reverseproxy.Handler:
		s.proxy(handler, way)
	}
}

// note takes each handler after start.
func (s *proxySearch) note(handler caddyhttp.MiddlewareHandler, way conditions) {
	written := writtenBy(handler)
	for _, source := range s.open {
		*source |= written
	}
	_, isProxy := handler.(*reverseproxy.Handler)
	if way.replacing && (written != 0 || isProxy) {
		s.all.replacesReplies = true
	}
	s.all.setsAuthorization = s.all.setsAuthorization || setsAuthorization(handler)
	s.all.hasPlugin = s.all.hasPlugin || IsPlugin(handler)
	if endsRequest(handler) {
		s.end(way)
	}
}

// end is for a handler that does not call the next.
func (s *proxySearch) end(way conditions) {
	if !way.optional {
		s.open = nil
		s.ended = !way.afterReply
	}
}

func (s *proxySearch) proxy(proxy *reverseproxy.Handler, way conditions) {
	if !s.started {
		for _, response := range proxy.HandleResponse {
			s.routes(response.Routes, way) // start may be in there
		}
		return
	}
	sources := make([]BodySource, len(proxy.HandleResponse))
	s.found = append(s.found, candidate{way, proxy, sources})
	s.all.hasRewrite = s.all.hasRewrite || proxy.Rewrite != nil

	inner := way
	inner.afterReply = true
	inner.optional = false
	outer := s.open
	var goingOn []*BodySource // a request that a response route does not answer goes to the next handler
	for i, response := range proxy.HandleResponse {
		if response.StatusCode != "" { // replace_status
			sources[i] = LastUpstream
			continue
		}
		s.all.hasResponseRoutes = true
		s.open = []*BodySource{&sources[i]}
		s.routes(response.Routes, inner)
		goingOn = append(goingOn, s.open...)
	}
	s.open = slices.Concat(outer, goingOn)
	if goingOn == nil {
		s.end(way)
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

// replacingRoutes is for the routes of an intercept, and for error routes.
func (s *proxySearch) replacingRoutes(routes caddyhttp.RouteList, way conditions) {
	if s.started {
		way.afterReply = true
		way.replacing = true
		way.optional = true
	}
	s.routes(routes, way)
}
