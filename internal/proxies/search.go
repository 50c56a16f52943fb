package proxies

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// search visits every handler of a site, and carries one fact along: whether a request that has
// passed the edge can be at this point. It runs no matcher, and takes it that each may hold or fail.
//
//	route {
//		encode                     no: the edge comes later
//		reverse_proxy gate {
//			handle_response @ok {
//				contember          from here on, yes
//			}
//			handle_response {
//				respond 403        no: only one of a proxy's blocks runs
//			}
//		}
//		rewrite /login /tenant     yes: the first block answers nothing, so its requests go on
//		reverse_proxy /a app       yes
//		reverse_proxy engine       yes: the matcher before it may fail
//		file_server                no: that proxy has answered them all
//	}
//
// A wrong yes is safe: at worst, a body of the site's own that starts like JSON is taken for the
// engine's. A wrong no is not: it could hide a plugin or an intercept that sends the engine's body
// in another's place. So where the search is unsure, it says yes. Which proxies are watched, and
// whether anything sets Authorization, does not depend on these answers.
type search struct {
	edge    caddyhttp.MiddlewareHandler
	named   map[string]*caddyhttp.Route
	invoked map[invocation]bool // the answer after each

	edges    int // how often it has met the edge
	layout   Layout
	handlers []caddyhttp.MiddlewareHandler // all that it has met
}

type invocation struct {
	name   string
	passed bool
}

// searchServer returns the layout around edge, and all proxies of the sites that it is in.
func searchServer(edge caddyhttp.MiddlewareHandler, server *caddyhttp.Server) (Layout, []*reverseproxy.Handler) {
	s := &search{edge: edge, named: server.NamedRoutes, invoked: make(map[invocation]bool)}
	sites := sitesOf(server.Routes)
	if server.Errors != nil {
		sites = append(sites, sitesOf(server.Errors.Routes)...)
	}

	var proxies []*reverseproxy.Handler
	for _, site := range sites {
		edges := s.edges
		s.handlers = s.handlers[:0]
		clear(s.invoked)
		s.routes(site, false)
		if s.edges == edges {
			continue
		}
		for _, handler := range s.handlers {
			s.layout.SetsAuthorization = s.layout.SetsAuthorization || setsAuthorization(handler)
			if proxy, ok := handler.(*reverseproxy.Handler); ok {
				proxies = append(proxies, proxy)
			}
		}
	}
	if s.edges == 0 {
		return unknownLayout, nil
	}
	return s.layout, proxies
}

// sitesOf splits the routes of a server. A Caddyfile's site is one terminal route, unless it
// is the only one. From the first route that is not terminal, all are one site.
func sitesOf(routes caddyhttp.RouteList) (sites []caddyhttp.RouteList) {
	for i, route := range routes {
		if !route.Terminal {
			return append(sites, routes[i:])
		}
		sites = append(sites, routes[i:i+1])
	}
	return sites
}

// routes, like the methods below, takes whether a request that has passed the edge can get to
// its argument, and returns whether one can go on from there.
func (s *search) routes(routes caddyhttp.RouteList, passed bool) bool {
	var taken []string // the groups in whose routes those requests have passed the edge; "" is none
	if passed {
		taken = []string{""}
	}
	for _, route := range routes {
		// Only one route of a group runs, as with handle.
		enters := slices.ContainsFunc(taken, func(group string) bool { return group == "" || group != route.Group })
		leaves := enters
		for _, handler := range route.Handlers {
			leaves = s.handler(handler, leaves)
		}
		if mayBeSkipped := len(route.MatcherSets) > 0 || route.Group != ""; !mayBeSkipped {
			taken = nil
		}
		if leaves && !route.Terminal && !slices.Contains(taken, route.Group) {
			taken = append(taken, route.Group)
		}
	}
	return taken != nil
}

func (s *search) handler(handler caddyhttp.MiddlewareHandler, passed bool) bool {
	s.handlers = append(s.handlers, handler)
	if handler == s.edge {
		s.edges++
		return true
	}
	if passed {
		s.layout.add(handler)
	}
	switch handler := handler.(type) {
	case *caddyhttp.Subroute:
		goesOn := s.routes(handler.Routes, passed)
		goesOnAfterError := handler.Errors != nil && s.routes(handler.Errors.Routes, passed)
		return goesOn || goesOnAfterError
	case *caddyhttp.Invoke:
		return s.invoke(handler.Name, passed)
	case *intercept.Intercept:
		s.responses(handler.HandleResponse, passed) // nothing follows those
		return passed
	case *reverseproxy.Handler:
		return s.responses(handler.HandleResponse, passed)
	default:
		mayBeEarlyHints := strings.Contains(fixedStatus(handler), "{")
		return passed && (!Answers(handler) || mayBeEarlyHints)
	}
}

func (s *search) responses(responses []caddyhttp.ResponseHandler, passed bool) (goesOn bool) {
	for _, response := range responses {
		if hasRoutes(response) && s.routes(response.Routes, passed) {
			goesOn = true
		}
	}
	return goesOn
}

// invoke searches a named route once for each value of passed, however often it is invoked.
func (s *search) invoke(name string, passed bool) bool {
	call := invocation{name, passed}
	if _, known := s.invoked[call]; !known && s.named[name] != nil {
		s.invoked[call] = true // for a route that invokes itself
		s.invoked[call] = s.routes(caddyhttp.RouteList{*s.named[name]}, passed)
	}
	return s.invoked[call]
}

// add takes a handler that can run after the edge.
func (l *Layout) add(handler caddyhttp.MiddlewareHandler) {
	name := caddy.GetModuleName(handler)
	proxy, isProxy := handler.(*reverseproxy.Handler)
	subroute, isSubroute := handler.(*caddyhttp.Subroute)

	l.HasPlugin = l.HasPlugin || IsPlugin(handler)
	l.Rewrites = l.Rewrites || name == "rewrite" || isProxy && proxy.Rewrite != nil
	l.Encodes = l.Encodes || name == "encode"
	l.ReplacesReplies = l.ReplacesReplies || name == "intercept" || isSubroute && subroute.Errors != nil
	l.CopiesResponses = l.CopiesResponses || name == "copy_response"
}
