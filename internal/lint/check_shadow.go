package lint

// shadowCheck finds a proxy that would sort before a reverse_proxy for the engine, but
// not before contember_proxy.
type shadowCheck struct {
	simulator *simulator
	proxies   handlerSet
}

func newShadowCheck(s *simulator) *shadowCheck {
	return &shadowCheck{simulator: s, proxies: handlerSet{}}
}

func (c *shadowCheck) arrive(h *handler, r sampleRequest) {
	if h.ownProxy() == nil {
		return
	}
	list := h.route.list
	for later := list.next(h.route.index+1, r.path); later != nil; later = list.next(later.index+1, r.path) {
		if later.match != nil && later.handlers[0].proxy() != nil && c.simulator.mayMatch(later.match, r.path) {
			c.proxies[later.handlers[0]] = true
		}
	}
}

func (c *shadowCheck) warnings() (warnings []string) {
	for h := range c.proxies {
		if !c.simulator.reached[h] {
			warnings = append(warnings, "no request gets to "+h.target()+", since contember_proxy sorts before "+
				"every reverse_proxy and sends them to the engine. Put that reverse_proxy in a handle block.")
		}
	}
	return warnings
}
