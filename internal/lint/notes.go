package lint

import "slices"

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
