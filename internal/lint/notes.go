package lint

import "slices"

// SeparatorGroup is the group of the empty route that contember_proxy adds in a named route.
const SeparatorGroup = "contember_proxy"

// keptInNamedRoute notes the one place where contember_proxy gets requests that
// reverse_proxy would not get.
func keptInNamedRoute(h *handler) string {
	if h.namedRoute == "" || h.name != "subroute" || len(h.inner.routes) < 2 || h.inner.routes[1].group != SeparatorGroup {
		return ""
	}
	if slices.ContainsFunc(h.inner.routes, func(r *route) bool { return r.match != nil }) || h.inner.routes[0].handlers[0].isShortcut() {
		return ""
	}
	return "contember_proxy in &(" + h.namedRoute + ") runs as it is written. Caddy drops a reverse_proxy that follows " +
		"another directive of a named route, unless one has a matcher or both are in a block."
}

// keylessShortcut notes what a contember_proxy without a key leaves undone.
func keylessShortcut(site *site) string {
	for _, edge := range site.edges {
		// One in a handle_response block, or after a contember, uses that handler's key.
		if edge.isShortcut() && !edge.edge.Keyed && !slices.ContainsFunc(site.edges, func(other *handler) bool {
			return other.edge.Keyed && other.position < edge.position && (!other.isShortcut() || other.ownProxy().responses != nil)
		}) {
			return "contember_proxy has no api_key, so it only finds the client and replaces the client headers. It adds no key and " +
				"seals no token, and the engine records neither a forwarder nor a private client unless the caller's own key is flagged."
		}
	}
	return ""
}
