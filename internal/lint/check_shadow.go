package lint

import (
	"cmp"
	"strings"
)

// shadowCheck finds handlers that lose requests to a contember_proxy, although they
// might have run before a reverse_proxy in its place.
type shadowCheck struct {
	simulator       *simulator
	guards, proxies handlerSet
}

func newShadowCheck(s *simulator) *shadowCheck {
	return &shadowCheck{simulator: s, guards: handlerSet{}, proxies: handlerSet{}}
}

func (c *shadowCheck) arrive(h *handler, r sampleRequest) {
	if !h.isShortcut() {
		return
	}
	own := h.route
	c.note(h.ownProxy().following(), own)
	for later := own.list.next(own.index+1, r.path); later != nil; later = own.list.next(later.index+1, r.path) {
		if c.simulator.mayMatch(later.match, r.path) {
			c.note(later.handlers, own)
		}
	}
}

// note records the guards and proxies among handlers, which would have got a request if
// the edge in own had not answered it.
func (c *shadowCheck) note(handlers []*handler, own *route) {
	for _, h := range handlers {
		switch {
		// A refusal without a matcher is the site's answer to all other paths.
		case h.mayRefuse() || h.refuses() && h.route.match != nil:
			c.guards[h] = true
		case h.proxy() != nil && mightSortFirst(h.route.match, own.match):
			c.proxies[h] = true
		}
		if h.edge != nil || h.answers() && !h.isForwardAuth() {
			return
		}
	}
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

func (c *shadowCheck) warnings() (warnings []string) {
	for h := range c.guards {
		warnings = append(warnings, "contember_proxy runs before "+h.guardName()+", so the engine's requests skip that guard. "+
			"Add this as the last order option: order contember_proxy before reverse_proxy. In a route block, move the guard up instead. "+
			"If it is not meant for the engine, put contember_proxy in a handle block.")
	}
	for h := range c.proxies {
		if c.simulator.reached[h] {
			warnings = append(warnings, "some requests for "+h.target()+" also match contember_proxy, which sorts before every reverse_proxy "+
				"and sends them to the engine. Put the one that should get them in a handle block.")
		} else {
			warnings = append(warnings, "no request gets to "+h.target()+", since contember_proxy sorts before "+
				"every reverse_proxy and sends them to the engine. Put that reverse_proxy in a handle block.")
		}
	}
	return warnings
}
