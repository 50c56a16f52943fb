package lint

import (
	"cmp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// site is the routes and the error routes for some hosts, with one of our handlers among them.
type site struct {
	server         *caddyhttp.Server
	routes, errors *routeList
	handlers       []*handler // at any depth, in order
	ours           []*handler
	label          string // its hosts, as the start of a message
	warn           func(text string)
}

func readSites(server *caddyhttp.Server, settingsOf SettingsOf) (sites []*site) {
	reader := &routeReader{named: server.NamedRoutes, settingsOf: settingsOf}
	routes := reader.read(server.Routes).routes
	reader.inErrors = true
	errors := reader.read(cmp.Or(server.Errors, new(caddyhttp.HTTPErrorConfig)).Routes).routes

	// A Caddyfile's site is a terminal route, unless the server has no other.
	whole := slices.ContainsFunc(slices.Concat(routes, errors), func(r *route) bool {
		return !r.terminal && slices.ContainsFunc(allHandlers(r), (*handler).isOurs)
	})
	byLabel := make(map[string][2][]*route)
	for i, list := range [][]*route{routes, errors} {
		for _, r := range list {
			var label string
			for _, m := range slices.Concat(r.match...) {
				if hosts, ok := m.module.(*caddyhttp.MatchHost); ok && !whole {
					label = strings.Join(slices.Sorted(slices.Values(*hosts)), ", ") + ": "
				}
			}
			lists := byLabel[label]
			lists[i] = append(lists[i], r)
			byLabel[label] = lists
		}
	}
	for label, lists := range byLabel {
		handlers := allHandlers(slices.Concat(lists[:]...)...)
		if ours := filter(handlers, (*handler).isOurs); len(ours) > 0 {
			sites = append(sites, &site{server, newRouteList(lists[0]), newRouteList(lists[1]), handlers, ours, label, nil})
		}
	}
	return sites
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
