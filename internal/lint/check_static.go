package lint

import "slices"

// separatedProxy finds a reverse_proxy that works only because Caddy joins neighbouring
// routes with equal matchers, as in:
//
//	uri /app/* strip_prefix /app
//	reverse_proxy /app/* app:3000
//
// With contember_proxy between the two, the second matcher sees the stripped path. The
// reverse happens if contember_proxy shares the matcher, and sorts next to the rewrite.
func separatedProxy(edge *handler) string {
	own := edge.route
	if !edge.isShortcut() {
		return ""
	}
	before := own.handlers[:slices.Index(own.handlers, edge)]
	joined := len(before) > 0
	if !joined && own.index > 0 {
		before = own.list.routes[own.index-1].handlers
	}
	if !slices.ContainsFunc(before, (*handler).rewritesPath) || before[0].route.match == nil || before[0].route.group != "" {
		return ""
	}
	for _, later := range own.list.routes[own.index+1:] {
		if len(later.handlers) > 0 && later.handlers[0].proxy() != nil && mightSortFirst(later.match, own.match) &&
			(joined || later.match.equal(before[0].route.match)) {
			return "a rewrite has the same matcher as a proxy beside it, and contember_proxy sorts before every reverse_proxy, so requests for " +
				later.handlers[0].target() + " or the engine may be matched by their rewritten path. Put the rewrite and its proxy in one handle block."
		}
	}
	return ""
}

// drainedFallback finds the one layout in which flag_sessions cannot hand a body back:
// a handler before the edge has passed on a copy of the request, and the proxy that needs
// the body again has no edge before it.
func drainedFallback(site *site, errorRoutes *routeList) string {
	copies := slices.IndexFunc(site.handlers, func(h *handler) bool {
		return h.isForwardAuth() || h.name == "tracing" || h.edge != nil && !h.isShortcut()
	})
	if copies < 0 || !slices.ContainsFunc(site.handlers[copies+1:], func(h *handler) bool { return h.edge != nil && h.edge.ReadsBody }) {
		return ""
	}
	for _, h := range allHandlers(errorRoutes.routes...) {
		if h.proxy() != nil && !h.isForwardAuth() && !h.route.match.excludesPost() &&
			!slices.ContainsFunc(h.route.handlers, func(h *handler) bool { return h.edge != nil }) {
			return "behind forward_auth, tracing or another contember, flag_sessions uses up the body of a POST to /tenant, so " + h.target() +
				" in handle_errors cannot get it. If that is an engine, use contember_proxy for it; if not, give it a matcher for GET."
		}
	}
	return ""
}
