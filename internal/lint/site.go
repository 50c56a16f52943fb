package lint

import (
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
	label          string // its addresses, as the start of a message
	warn           func(text string)
}

// readServer returns the routes of a server, and then its error routes.
func readServer(server *caddyhttp.Server, settingsOf SettingsOf) []*route {
	reader := &routeReader{named: server.NamedRoutes, settingsOf: settingsOf}
	routes := reader.read(server.Routes).routes
	if server.Errors != nil {
		reader.inErrors = true
		routes = append(routes, reader.read(server.Errors.Routes).routes...)
	}
	return routes
}

func sitesOf(server *caddyhttp.Server, routes []*route) (sites []*site) {
	// A Caddyfile's site is a terminal route, unless the server has no other.
	isOneSite := slices.ContainsFunc(routes, func(r *route) bool {
		return !r.terminal && slices.ContainsFunc(allHandlers(r), (*handler).isOurs)
	})
	byLabel := make(map[string][]*route)
	for _, r := range routes {
		var label string
		if !isOneSite {
			label = siteLabel(server, r)
		}
		byLabel[label] = append(byLabel[label], r)
	}
	for label, routes := range byLabel {
		s := &site{server: server, handlers: allHandlers(routes...), label: label}
		s.ours = filter(s.handlers, (*handler).isOurs)
		if len(s.ours) == 0 {
			continue
		}
		for _, h := range s.handlers {
			h.setsKey = slices.ContainsFunc(h.authorizations(), s.holdsKey)
		}
		s.routes = newRouteList(filter(routes, func(r *route) bool { return !r.inErrors }))
		s.errors = newRouteList(filter(routes, func(r *route) bool { return r.inErrors }))
		sites = append(sites, s)
	}
	return sites
}

func (s *site) holdsKey(value string) bool {
	return slices.ContainsFunc(s.ours, func(h *handler) bool { return h.settings.HoldsKey != nil && h.settings.HoldsKey(value) })
}

func (s *site) addSecretFiles(files map[SecretFile]bool) {
	for _, h := range s.ours {
		for _, file := range h.settings.SecretFiles {
			files[file] = true
		}
	}
}

// siteLabel has the scheme, since one host often has a second site that only redirects to HTTPS.
func siteLabel(server *caddyhttp.Server, r *route) (label string) {
	scheme := "http://"
	if len(server.TLSConnPolicies) > 0 { // automatic HTTPS has added its own by now
		scheme = "https://"
	}
	for _, m := range slices.Concat(r.match...) {
		if hosts, ok := m.module.(*caddyhttp.MatchHost); ok {
			label = scheme + strings.Join(sortedSet(*hosts), ", "+scheme) + ": "
		}
	}
	return label
}

// joinSchemes makes one message of two that differ only in their label's scheme. They must be sorted.
func joinSchemes(messages []string) []string {
	joined := slices.Clone(messages)
	for i, message := range messages {
		label, text, _ := strings.Cut(message, ": ")
		twin := strings.ReplaceAll(label, "http://", "https://") + ": " + text
		if j, found := slices.BinarySearch(messages, twin); found && j != i {
			joined[i] = label + ", " + twin
			joined[j] = joined[i]
		}
	}
	return joined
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

func filter[T any](items []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !keep(item) })
}

func appendOnce(handlers []*handler, h *handler) []*handler {
	if slices.Contains(handlers, h) {
		return handlers
	}
	return append(handlers, h)
}
