package proxies

import (
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// members is what stands anywhere in a site or in a named route, apart from the routes that it invokes.
type members struct {
	edges             []caddyhttp.MiddlewareHandler
	proxies           []*reverseproxy.Handler
	invokes           map[string]bool
	setsAuthorization bool

	// These are about all the sites that it is a part of.
	besideEdge, besideAuthorization bool
}

// membersOf returns each edge of the sites, with SetsAuthorization in its Layout, and the proxies of the sites that have one.
func membersOf(
	sites []caddyhttp.RouteList, namedRoutes map[string]*caddyhttp.Route, isEdge func(caddyhttp.MiddlewareHandler) bool,
) (edges map[caddyhttp.MiddlewareHandler]Layout, proxies []*reverseproxy.Handler) {
	var all []*members
	read := func(routes caddyhttp.RouteList) *members {
		m := &members{invokes: make(map[string]bool)}
		m.add(routes, isEdge)
		all = append(all, m)
		return m
	}
	named := make(map[string]*members)
	for name, route := range namedRoutes {
		named[name] = read(caddyhttp.RouteList{*route})
	}
	for _, site := range sites {
		parts := read(site).withInvoked(named)
		if !slices.ContainsFunc(parts, func(part *members) bool { return part.edges != nil }) {
			continue
		}
		setsAuthorization := slices.ContainsFunc(parts, func(part *members) bool { return part.setsAuthorization })
		for _, part := range parts {
			part.besideEdge = true
			part.besideAuthorization = part.besideAuthorization || setsAuthorization
		}
	}

	edges = make(map[caddyhttp.MiddlewareHandler]Layout)
	for _, m := range all {
		if m.besideEdge {
			proxies = append(proxies, m.proxies...)
			for _, edge := range m.edges {
				edges[edge] = edges[edge].or(Layout{SetsAuthorization: m.besideAuthorization})
			}
		}
	}
	return edges, proxies
}

func (m *members) add(routes caddyhttp.RouteList, isEdge func(caddyhttp.MiddlewareHandler) bool) {
	for _, route := range routes {
		for _, handler := range route.Handlers {
			if isEdge(handler) {
				m.edges = append(m.edges, handler)
			}
			m.setsAuthorization = m.setsAuthorization || setsAuthorization(handler)

			var responses []caddyhttp.ResponseHandler
			switch handler := handler.(type) {
			case *caddyhttp.Subroute:
				m.add(handler.Routes, isEdge)
				if handler.Errors != nil {
					m.add(handler.Errors.Routes, isEdge)
				}
			case *caddyhttp.Invoke:
				m.invokes[handler.Name] = true
			case *intercept.Intercept:
				responses = handler.HandleResponse
			case *reverseproxy.Handler:
				m.proxies = append(m.proxies, handler)
				responses = handler.HandleResponse
			}
			for _, response := range responses {
				if hasRoutes(response) {
					m.add(response.Routes, isEdge)
				}
			}
		}
	}
}

// withInvoked returns m and each named route that it can lead to.
func (m *members) withInvoked(named map[string]*members) []*members {
	parts, seen := []*members{m}, make(map[string]bool)
	for i := 0; i < len(parts); i++ {
		for name := range parts[i].invokes {
			if part := named[name]; part != nil && !seen[name] {
				parts, seen[name] = append(parts, part), true
			}
		}
	}
	return parts
}
