// Package lint advises on the layout of a config when it loads.
//
// It only produces messages for the log. No request passes through it and no
// guarantee of the edge rests on it, so a security review can skip it.
//
// It reads each site's routes (tree.go), makes up requests for them (samples.go) and
// follows those through the site without running a handler (simulator.go). Each check
// watches where they arrive.
package lint

import (
	"slices"
	"strings"
	"sync/atomic"
	"weak"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Edge describes a contember handler.
type Edge struct {
	Keyed   bool // it adds the backend key
	Seals   bool
	Headers []string // that it sets for the engine

	SetsTrustPrivate bool // the option is written, or preset by contember_proxy
}

// Describe returns both results for a contember handler, the second for contember_client,
// and neither for any other. Its argument may be unprovisioned.
type Describe func(caddyhttp.MiddlewareHandler) (*Edge, *Trust)

// Report is what the operator should be told.
type Report struct {
	Warnings []string
	Notes    []string // nothing is known to be wrong
}

// check watches the sample requests of one site, and then says what it found.
type check interface {
	arrive(h *handler, r sampleRequest)
	warnings() []string
}

// lastChecked is the config that Check saw last.
var lastChecked atomic.Value

// Check is for a handler's Provision. The first call of each load reads the whole
// config, and the others report nothing.
func Check(ctx caddy.Context, describe Describe) (report Report) {
	for _, module := range ctx.Modules() {
		if app, ok := module.(*caddyhttp.App); ok && lastChecked.Swap(weak.Make(app)) != weak.Make(app) {
			for _, server := range app.Servers {
				report.checkServer(server, describe)
			}
		}
	}
	// One site may be on several servers.
	return Report{sortedSet(report.Warnings), sortedSet(report.Notes)}
}

func sortedSet(items []string) []string {
	slices.Sort(items)
	return slices.Compact(items)
}

// warn and note take "" for nothing.
func (report *Report) warn(site *site, message string) {
	if message != "" {
		report.Warnings = append(report.Warnings, site.label+message)
	}
}

func (report *Report) note(site *site, message string) {
	if message != "" {
		report.Notes = append(report.Notes, site.label+message)
	}
}

func (report *Report) checkServer(server *caddyhttp.Server, describe Describe) {
	reader := &routeReader{named: server.NamedRoutes, describe: describe}
	routes, errorRoutes := reader.read(server.Routes), new(routeList)
	if server.Errors != nil {
		errorRoutes = reader.read(server.Errors.Routes)
	}
	all, errorSites := sites(routes), sites(errorRoutes)
	clientHandlers := make(map[string]*handler) // by site
	for _, site := range all {
		if i := slices.IndexFunc(site.handlers, func(h *handler) bool { return h.trust != nil }); site.handlers[i].edge == nil {
			clientHandlers[site.label] = site.handlers[i]
		}
	}
	for _, site := range errorSites {
		site.isErrorRoute, site.resolver = true, clientHandlers[site.label]
	}
	for _, site := range append(all, errorSites...) {
		if server.Logs != nil && server.Logs.ShouldLogCredentials && slices.ContainsFunc(site.edges, func(h *handler) bool { return h.edge.Keyed }) {
			report.Warnings = append(report.Warnings, "log_credentials is on, so reverse_proxy writes the backend key and opened "+
				"sessions to the log whenever a client hangs up mid-reply; remove that server option")
		}
		report.checkSite(server, site)
	}
}

func (report *Report) checkSite(server *caddyhttp.Server, site *site) {
	report.note(site, keylessShortcut(site))
	s := newSimulator(site)
	s.checks = []check{newEdgeCheck(s, site), newShadowCheck(s), newSpellingCheck(), newTrustCheck(server), newClientIPCheck(server, site)}
	if !s.run() {
		// The checks would take a handler that was not reached yet for an unreachable one.
		report.note(site, "the site has too many branches for its layout to be checked")
		return
	}
	for _, c := range s.checks {
		for _, warning := range c.warnings() {
			report.warn(site, warning)
		}
	}
}

// site is a part of a server's routes that has an edge.
type site struct {
	routes   *routeList
	handlers []*handler // at any depth, in order
	edges    []*handler
	label    string // its hosts, as the start of a message

	isErrorRoute bool
	resolver     *handler // for an error route: the contember_client of its site, if there is one
}

// sites splits a server's routes. A Caddyfile's site is a terminal route, unless the
// server has no other.
func sites(list *routeList) (found []*site) {
	for _, r := range list.routes {
		switch {
		case !slices.ContainsFunc(allHandlers(r), func(h *handler) bool { return h.edge != nil }):
		case r.terminal:
			found = append(found, newSite(newRouteList([]*route{r})))
		default:
			return []*site{newSite(newRouteList(list.routes))}
		}
	}
	return found
}

func newSite(routes *routeList) *site {
	s := &site{routes: routes, handlers: allHandlers(routes.routes...)}
	for _, h := range s.handlers {
		if h.edge != nil {
			s.edges = append(s.edges, h)
		}
	}
	for _, m := range slices.Concat(routes.routes[0].match...) {
		if hosts, ok := m.module.(*caddyhttp.MatchHost); ok && len(routes.routes) == 1 {
			s.label = strings.Join(*hosts, ", ") + ": "
		}
	}
	return s
}
