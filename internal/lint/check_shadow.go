package lint

// checkShadowed finds handlers that are written for some of the engine's requests, but come
// after the proxy that answers those. That is a fault if they are left with nothing to do, or
// if they might have run before a reverse_proxy in the place of a contember_proxy.
func checkShadowed(s *site) (warnings []string) {
	lastApp := make(map[bool]int) // of the routes, and of the error routes
	for _, h := range s.handlers {
		if h.requests != nil && (h.answers() && !h.refuses() && !h.isForwardAuth() || h.isPlugin()) {
			lastApp[h.inErrors] = h.position
		}
	}
	for _, h := range s.handlers {
		for proxy := range h.shadowedBy {
			overtaken := h.route.list == proxy.route.list && proxy.isShortcutProxy()
			switch {
			case h.isGuard() && overtaken:
				warnings = append(warnings, "contember_proxy runs before "+h.guardName()+", so the engine's requests skip that guard. "+
					"Add this as the last order option: order contember_proxy before reverse_proxy. In a route block, move the guard up instead. "+
					"If it is not meant for the engine, put contember_proxy in a handle block.")
			case (h.isGuard() || h.limitsBody()) && (h.requests == nil || h.position > lastApp[h.inErrors]):
				warnings = append(warnings, h.guardName()+" protects nothing, since "+proxy.target()+" gets its requests first. Move it into "+
					"the block that has the engine's proxy, above that. Inside handle_path, write paths without the prefix.")
			// A snippet that picks the engine by host may have h for its other sites.
			case h.forwards() && h.requests == nil && (!proxy.route.match.hasHost() || h.route.match.hasHost()):
				warnings = append(warnings, "a proxy is unused: no request gets to "+h.target()+" through it, since an earlier one, to "+proxy.target()+
					", takes them. Put the one that should get them in a handle block with a matcher. "+useOneProxy)
			case h.forwards() && overtaken && !h.isShortcutProxy() && mightSortFirst(h, proxy):
				warnings = append(warnings, "some requests for "+h.target()+" also match contember_proxy, which sorts before every reverse_proxy "+
					"and sends them to the engine. Put the one that should get them in a handle block.")
			}
		}
	}
	return warnings
}

// isGuard tells a guard from a refusal that is the site's answer to all other paths.
func (h *handler) isGuard() bool {
	block := h.route.list.parent
	return h.mayRefuse() || h.refuses() && (h.route.match != nil || len(h.route.list.routes) == 1 && block != nil && block.route.match.hasCondition())
}

// mightSortFirst reports whether Caddy might have put h before a reverse_proxy in the place of
// proxy, and h still gets some requests. Of two plain paths, such a one is the wider and sorts last.
func mightSortFirst(h, proxy *handler) bool {
	return h.route.match != nil && (!h.route.match.isPlainPath() || !proxy.route.match.isPlainPath())
}
