package proxies

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// search finds what can run after each edge of a server. It goes through the routes once, from the last
// handler to the first, and carries along the Layout of all that can follow. It runs no matcher, and
// takes it that each may hold or fail. So this can run after the edge:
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
// whether anything sets Authorization, does not depend on these answers, but on members.go.
type search struct {
	named  map[string]*caddyhttp.Route
	isEdge func(caddyhttp.MiddlewareHandler) bool
	edges  map[caddyhttp.MiddlewareHandler]Layout

	// A named route is searched once for each Layout that can follow it, however often it is invoked.
	invoked  map[invocation]Layout
	searched map[invocation]bool // in this round
	changed  bool                // invoked has changed in this round
}

type invocation struct {
	name string
	next Layout
}

// searchServer returns the layout around each edge in the routes, and all proxies of the sites that have one.
func searchServer(server *caddyhttp.Server, isEdge func(caddyhttp.MiddlewareHandler) bool) (map[caddyhttp.MiddlewareHandler]Layout, []*reverseproxy.Handler) {
	sites := sitesOf(server.Routes)
	if server.Errors != nil {
		sites = append(sites, sitesOf(server.Errors.Routes)...)
	}
	edges, proxies := membersOf(sites, server.NamedRoutes, isEdge)

	// A route that invokes itself gets its own answer from the round before.
	s := &search{named: server.NamedRoutes, isEdge: isEdge, edges: edges, invoked: make(map[invocation]Layout), changed: true}
	for s.changed {
		s.searched, s.changed = make(map[invocation]bool), false
		for _, site := range sites {
			s.routes(site, Layout{})
		}
	}
	return edges, proxies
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

// routes, like the methods below, takes what can run after its argument, and returns what can run from its start on.
func (s *search) routes(routes caddyhttp.RouteList, next Layout) Layout {
	later := laterRoutes{"": next}
	for _, route := range slices.Backward(routes) {
		var layout Layout
		if !route.Terminal {
			layout = later.outside(route.Group)
		}
		for _, handler := range slices.Backward(route.Handlers) {
			layout = s.handler(handler, layout)
		}
		if mayBeSkipped := len(route.MatcherSets) > 0 || route.Group != ""; !mayBeSkipped {
			clear(later)
		}
		later[route.Group] = later[route.Group].or(layout)
	}
	return later.outside("")
}

// laterRoutes is what can run from the routes further down a list on, by their group. "" is no group.
type laterRoutes map[string]Layout

// outside is for a request that leaves a route of group. Only one route of a group runs, as with handle.
func (l laterRoutes) outside(group string) (layout Layout) {
	for other, later := range l {
		if other == "" || other != group {
			layout = layout.or(later)
		}
	}
	return layout
}

func (s *search) handler(handler caddyhttp.MiddlewareHandler, next Layout) (layout Layout) {
	if s.isEdge(handler) {
		s.edges[handler] = s.edges[handler].or(next)
		return next
	}
	switch handler := handler.(type) {
	case *caddyhttp.Subroute:
		layout = s.routes(handler.Routes, next)
		if handler.Errors != nil {
			layout = layout.or(s.routes(handler.Errors.Routes, next))
		}
	case *caddyhttp.Invoke:
		layout = s.invoke(invocation{handler.Name, next})
	case *intercept.Intercept:
		layout = next.or(s.responses(handler.HandleResponse, Layout{})) // nothing follows those
	case *reverseproxy.Handler:
		layout = s.responses(handler.HandleResponse, next)
	default:
		if mayBeEarlyHints := strings.Contains(fixedStatus(handler), "{"); !Answers(handler) || mayBeEarlyHints {
			layout = next
		}
	}
	layout.add(handler)
	return layout
}

func (s *search) responses(responses []caddyhttp.ResponseHandler, next Layout) (layout Layout) {
	for _, response := range responses {
		if hasRoutes(response) {
			layout = layout.or(s.routes(response.Routes, next))
		}
	}
	return layout
}

func (s *search) invoke(call invocation) Layout {
	if route := s.named[call.name]; route != nil && !s.searched[call] {
		s.searched[call] = true
		layout := s.invoked[call].or(s.routes(caddyhttp.RouteList{*route}, call.next))
		s.changed = s.changed || layout != s.invoked[call]
		s.invoked[call] = layout
	}
	return s.invoked[call]
}

func (l Layout) or(other Layout) Layout {
	return Layout{
		SetsAuthorization: l.SetsAuthorization || other.SetsAuthorization,
		HasPlugin:         l.HasPlugin || other.HasPlugin,
		Rewrites:          l.Rewrites || other.Rewrites,
		Encodes:           l.Encodes || other.Encodes,
		ReplacesReplies:   l.ReplacesReplies || other.ReplacesReplies,
		CopiesResponses:   l.CopiesResponses || other.CopiesResponses,
	}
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
