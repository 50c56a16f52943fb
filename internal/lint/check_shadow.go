package lint

import (
	"cmp"
	"strings"
)

// shadowCheck finds handlers that are written for some of the engine's requests, but come
// after the proxy that answers those.
type shadowCheck struct {
	simulator *simulator
	pathAt    map[*handler]string // of the request that is being followed
	shadowed  map[shadow]bool
}

type shadow struct{ proxy, later *handler }

func newShadowCheck(s *simulator) *shadowCheck {
	return &shadowCheck{simulator: s, pathAt: make(map[*handler]string), shadowed: make(map[shadow]bool)}
}

func (c *shadowCheck) arrive(proxy *handler, r sampleRequest) {
	c.pathAt[proxy] = r.path
	if proxy.proxy() == nil || proxy.isForwardAuth() || r.edge == nil || r.dropped {
		return
	}
	for h := proxy; h != nil; h = h.route.list.parent {
		c.noteHandlers(proxy, h.following(), c.pathAt[h])
		c.noteRoutes(proxy, h.route.list, h.route.index+1, c.pathAt[h])
	}
}

func (c *shadowCheck) noteRoutes(proxy *handler, list *routeList, from int, path string) {
	for later := list.next(from, path); later != nil; later = list.next(later.index+1, path) {
		if c.simulator.mayMatch(later.match, path) {
			c.noteHandlers(proxy, later.handlers, path)
		}
	}
}

func (c *shadowCheck) noteHandlers(proxy *handler, handlers []*handler, path string) {
	for _, h := range handlers {
		if c.shadowed[shadow{proxy, h}] = true; h.inner != nil {
			c.noteRoutes(proxy, h.inner, 0, path)
		}
	}
}

func (c *shadowCheck) warnings() (warnings []string) {
	lastApp := -1
	for h := range c.simulator.reached {
		if h.answers() && !h.refuses() && !h.isForwardAuth() || h.isPlugin() {
			lastApp = max(lastApp, h.position)
		}
	}
	for shadow := range c.shadowed {
		proxy, h, reached := shadow.proxy, shadow.later, c.simulator.reached[shadow.later]
		// In one list with contember_proxy, h might have run before a reverse_proxy in its place.
		overtaken := h.route.list == proxy.route.list && proxy.isShortcutProxy()
		switch {
		case h.isGuard() && overtaken:
			warnings = append(warnings, "contember_proxy runs before "+h.guardName()+", so the engine's requests skip that guard. "+
				"Add this as the last order option: order contember_proxy before reverse_proxy. In a route block, move the guard up instead. "+
				"If it is not meant for the engine, put contember_proxy in a handle block.")
		case (h.isGuard() || h.limitsBody()) && (!reached || h.position > lastApp):
			warnings = append(warnings, h.guardName()+" protects nothing, since "+proxy.target()+" gets its requests first. Move it into "+
				"the block that has the engine's proxy, above that. Inside handle_path, write paths without the prefix.")
		case h.proxy() == nil || h.isForwardAuth():
		case !reached && !proxy.route.match.hasHost(): // a snippet may have h for another site
			warnings = append(warnings, "no request gets to "+h.target()+", since "+proxy.target()+" gets them first. Put the proxy that should "+
				"get them in a handle block with a matcher, or in handle_errors if it is a standby engine.")
		case overtaken && !h.isShortcutProxy() && mightSortFirst(h.route.match, proxy.route.match):
			warnings = append(warnings, "some requests for "+h.target()+" also match contember_proxy, which sorts before every reverse_proxy "+
				"and sends them to the engine. Put the one that should get them in a handle block.")
		}
	}
	return warnings
}

// isGuard tells a guard from a refusal that is the site's answer to all other paths.
func (h *handler) isGuard() bool {
	block := h.route.list.parent
	return h.mayRefuse() || h.refuses() && (h.route.match != nil || len(h.route.list.routes) == 1 && block != nil && block.route.match.hasCondition())
}

// mightSortFirst reports whether Caddy might put a reverse_proxy with the matchers a
// before one with b. Where its rules leave the order to the file, we cannot know it.
func mightSortFirst(a, b matcherSets) bool {
	pathA, pathB := a.singlePath(), b.singlePath()
	if pathA == "" || pathB == "" {
		return a != nil || b == nil
	}
	stemA, stemB := strings.TrimSuffix(pathA, "*"), strings.TrimSuffix(pathB, "*")
	return cmp.Or(cmp.Compare(len(stemB), len(stemA)), cmp.Compare(stemA, stemB), cmp.Compare(len(pathA), len(pathB))) <= 0
}
