// Package lint advises on the layout of a config when it loads.
//
// It only produces messages for the log. No request passes through it and no
// guarantee of the edge rests on it, so a security review can skip it.
package lint

import (
	"reflect"
	"slices"
	"sync/atomic"
	"weak"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Edge describes a contember handler.
type Edge struct {
	Keyed bool // it adds the backend key
	Seals bool
}

// Describe returns nil for a handler that is no edge. Its argument may be
// unprovisioned.
type Describe func(caddyhttp.MiddlewareHandler) *Edge

// inspected is the config that Inspect saw last.
var inspected atomic.Value

// Inspect returns a warning for each edge that its place in the routes defeats.
// It is for a handler's Provision, and reads the whole config on the first call
// of each load.
func Inspect(ctx caddy.Context, describe Describe) (warnings []string) {
	for _, module := range ctx.Modules() {
		if app, ok := module.(*caddyhttp.App); ok && inspected.Swap(weak.Make(app)) != weak.Make(app) {
			for _, server := range app.Servers {
				warnings = append(warnings, inspectServer(server, describe)...)
			}
		}
	}
	slices.Sort(warnings)
	return slices.Compact(warnings) // one site may be on several servers
}

func inspectServer(server *caddyhttp.Server, describe Describe) (warnings []string) {
	lists := []caddyhttp.RouteList{server.Routes}
	if server.Errors != nil {
		lists = append(lists, server.Errors.Routes)
	}
	for _, list := range lists {
		routes := readRoutes(list, server.NamedRoutes)
		for _, h := range allHandlers(routes...) {
			if h.edge = describe(h.module); h.edge != nil && h.edge.Keyed && server.Logs != nil && server.Logs.ShouldLogCredentials {
				warnings = append(warnings, "log_credentials is on, so reverse_proxy writes the backend key and opened "+
					"sessions to the log whenever a client hangs up mid-reply; remove that server option")
			}
		}
		for _, site := range sites(routes) {
			warnings = append(warnings, simulate(site).warnings()...)
		}
	}
	return warnings
}

// sites returns the parts of a server's routes that have an edge. A Caddyfile's
// site is a terminal route, unless the server has no other.
func sites(routes []*route) (sites [][]*route) {
	for _, r := range routes {
		switch {
		case !slices.ContainsFunc(allHandlers(r), func(h *handler) bool { return h.edge != nil }):
		case r.terminal:
			sites = append(sites, []*route{r})
		default:
			return [][]*route{routes}
		}
	}
	return sites
}

// ServerMayTrust reports false if the server that is being loaded is sure to trust
// no proxy. By now Caddy has moved that setting into a private field.
func ServerMayTrust(ctx caddy.Context) bool {
	server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if !ok || server.TrustedProxiesUnix {
		return true
	}
	source := reflect.ValueOf(server).Elem().FieldByName("trustedProxies")
	return !source.IsValid() || !source.IsZero()
}
