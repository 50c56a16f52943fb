package lint

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// site is a part of a server's routes, or of its error routes, that has one of our handlers.
type site struct {
	server   *caddyhttp.Server
	routes   *routeList
	handlers []*handler // at any depth, in order
	ours     []*handler
	label    string // its hosts, as the start of a message

	resolver *handler // for error routes: the one that has usually found the client before them
}

func readSites(server *caddyhttp.Server, settingsOf SettingsOf) []*site {
	reader := &routeReader{named: server.NamedRoutes, settingsOf: settingsOf}
	sites := split(server, reader.read(server.Routes))
	if server.Errors == nil {
		return sites
	}
	errorSites := split(server, reader.read(server.Errors.Routes))
	for _, s := range errorSites {
		if i := slices.IndexFunc(sites, func(main *site) bool { return main.label == s.label }); i >= 0 {
			s.resolver = sites[i].ours[0]
		}
	}
	return append(sites, errorSites...)
}

// split finds the sites in a server's routes. A Caddyfile's site is a terminal route,
// unless the server has no other.
func split(server *caddyhttp.Server, list *routeList) (sites []*site) {
	for _, r := range list.routes {
		switch {
		case !slices.ContainsFunc(allHandlers(r), (*handler).isOurs):
		case r.terminal:
			sites = append(sites, newSite(server, r))
		default:
			return []*site{newSite(server, list.routes...)}
		}
	}
	return sites
}

func newSite(server *caddyhttp.Server, routes ...*route) *site {
	s := &site{server: server, routes: newRouteList(routes), handlers: allHandlers(routes...)}
	s.ours = filter(s.handlers, (*handler).isOurs)
	for _, m := range slices.Concat(routes[0].match...) {
		if hosts, ok := m.module.(*caddyhttp.MatchHost); ok && len(routes) == 1 {
			s.label = strings.Join(*hosts, ", ") + ": "
		}
	}
	return s
}

// visits yields each handler, in order, with each sample request that got to it.
func (s *site) visits(yield func(*handler, sampleRequest) bool) {
	for _, h := range s.handlers {
		for r := range h.requests {
			if !yield(h, r) {
				return
			}
		}
	}
}

func filter(handlers []*handler, keep func(*handler) bool) []*handler {
	return slices.DeleteFunc(slices.Clone(handlers), func(h *handler) bool { return !keep(h) })
}
