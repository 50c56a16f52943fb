package lint

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// checkShadowed finds handlers that are written for some of the engine's requests, but come
// after the proxy that answers those. That is a fault if they are left with nothing to do, or
// if they might have run before a reverse_proxy in the place of a contember_proxy.
func checkShadowed(s *site) {
	const stripped = " Inside handle_path, write paths without the prefix."
	lastApp, rewrites := make(map[bool]int), false // the first is for the routes, and for the error routes
	for _, h := range s.handlers {
		if len(h.requests) > 0 && (h.answers() && !h.refuses() && !h.isForwardAuth() || h.isPlugin()) {
			lastApp[h.route.inErrors] = h.position
		}
		rewrites = rewrites || h.name == "rewrite" && h.strippedPrefix() == ""
	}
	for _, h := range s.handlers {
		if h.shadowedBy == nil && (h.refuses() || h.mayRefuse() && !h.isPlugin()) && !rewrites && h.isOutOfReach() {
			s.warn(h.guardName() + " protects nothing, since no request gets to it. Move it into the block that gets " +
				"its requests, above what answers them." + stripped)
		}
		for _, proxy := range h.shadowedBy {
			overtaken := h.route.list == proxy.route.list && proxy.isShortcutProxy()
			switch {
			case h.isGuard() && overtaken:
				s.warn("contember_proxy runs before " + h.guardName() + ", so the engine's requests skip that guard. " +
					"Add this as the last order option: order contember_proxy before reverse_proxy. In a route block, move the guard up instead. " +
					"If it is not meant for the engine, put contember_proxy in a handle block.")
			case (h.isGuard() || h.limitsBody()) && h.position > lastApp[h.route.inErrors], (h.refuses() || h.mayRefuse() || h.limitsBody()) && len(h.requests) == 0:
				s.warn(h.guardName() + " protects nothing, since " + proxy.target() + " gets its requests first. Move it into " +
					"the block that has the engine's proxy, above that." + stripped)
			// A snippet that picks the engine by host may have h for its other sites.
			case h.forwards() && len(h.requests) == 0 && (!proxy.route.match.any((*matcher).isHost) || h.route.match.any((*matcher).isHost)):
				cause, standby := "an earlier one, to "+proxy.target()+", takes them; one in a block counts as earlier.", " "+useOneProxy
				if overtaken && !h.isShortcutProxy() {
					cause, standby = "contember_proxy takes them. Outside a route block it sorts first, even if it is written later.", ""
				}
				s.warn("a proxy is unused: no request gets to " + h.target() + " through it, since " + cause +
					" Put the one that should get them in a handle block with a matcher." + standby)
			case h.forwards() && overtaken && !h.isShortcutProxy() && mightSortFirst(h, proxy):
				s.warn("some requests for " + h.target() + " also match contember_proxy, which sorts before every reverse_proxy " +
					"and sends them to the engine. Put the one that should get them in a handle block.")
			}
		}
	}
}

// isGuard tells a guard from a refusal that is the site's answer to all other paths.
func (h *handler) isGuard() bool {
	for block := h; h.refuses() && block != nil && block.route.match == nil && len(block.route.list.routes) == 1; {
		if block = block.route.list.parent; block != nil && !block.route.terminal && block.route.match.any((*matcher).isCondition) {
			return true
		}
	}
	return h.mayRefuse() || h.refuses() && h.route.match != nil
}

var innerWildcard = regexp.MustCompile(`\*.|[?[{%]`)

// isOutOfReach reports whether it is sure that no request gets to h, except one that has a stripped
// prefix twice. Other sites or other callers of a named route may have a use for it.
func (h *handler) isOutOfReach() bool {
	for block := h; block != nil; block = block.route.list.parent {
		if block.name == "invoke" || block.route.match.any(func(m *matcher) bool {
			return m.isHost() && !block.route.terminal || slices.ContainsFunc(m.paths, innerWildcard.MatchString)
		}) {
			return false
		}
	}
	return !h.gets(func(r sampleRequest) bool {
		return r.sent == r.path || !strings.HasPrefix(r.path, strings.TrimSuffix(r.sent, r.path)+"/")
	})
}

// mightSortFirst reports whether Caddy might have put h before a reverse_proxy in the place of
// proxy, and h still gets some requests. Of two plain paths, such a one is the wider and sorts last.
func mightSortFirst(h, proxy *handler) bool {
	return h.route.match != nil && (!h.route.match.isPlainPath() || !proxy.route.match.isPlainPath())
}

// enginePath matches the paths of the engine's routes. The engine ignores the case of
// a route's name, and a slash at the end.
var enginePath = regexp.MustCompile(`(?i)^/(tenant|import|export|(system|actions|content/[^/]+)/[^/]+)/?$`)

// checkSpelling finds a guard that a client avoids by spelling a path differently.
func checkSpelling(s *site) {
	guards := make(map[string][]*handler) // by the path that the client sent
	for h, r := range s.visits {
		if h.refuses() || h.mayRefuse() {
			guards[r.sent] = appendOnce(guards[r.sent], h)
		}
	}
	examples := make(map[*handler]string) // one for each guard is enough
	for h, r := range s.visits {
		if !h.forwards() || r.edge == nil || !enginePath.MatchString(r.path) {
			continue
		}
		usual := guards[usualSpelling(r.sent)]
		for _, guard := range usual {
			// A second directive of the guard's kind may be there for this spelling.
			if !slices.ContainsFunc(guards[r.sent], func(other *handler) bool {
				return other == guard || other.name == guard.name && !slices.Contains(usual, other)
			}) {
				examples[guard] = max(examples[guard], r.sent)
			}
		}
	}
	for guard, variant := range examples {
		verb := "checks"
		if guard.refuses() {
			verb = "refuses"
		}
		s.warn(fmt.Sprintf("a guard %s %s but not %s, which is the same to the engine. Match both.", verb, usualSpelling(variant), variant))
	}
}

func usualSpelling(path string) string { return strings.ToLower(strings.TrimSuffix(path, "/")) }
