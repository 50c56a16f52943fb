package lint

import (
	"slices"
	"strings"
)

// Each condition can double a site's branches, so the work is bounded.
const (
	stepsPerSite    = 200_000
	stepsPerHandler = 50
)

// sampleRequest is a made-up request, as it is at some point in a site.
type sampleRequest struct {
	sent, path string // before and after prefixes are stripped

	resolver *handler // the one that has found its client
	edge     *handler // the last edge that it passed
	keyed    bool     // an edge has added the backend key...
	dropped  bool     // ...and a later handler has removed Authorization
}

// simulator sends sample requests through a site as Caddy would, and runs no handler.
// It applies path matchers to a request's path. At a condition it follows the request
// twice, assuming first that the condition holds and then that it does not.
type simulator struct {
	site   *site
	checks []check

	stepsLeft   int
	assumptions map[string]bool // by condition, for the branch that is being followed
	holding     []*matcher      // the conditions that it assumes to hold
	groups      map[string]bool // of the routes that this branch has taken
	reached     handlerSet
}

func newSimulator(site *site) *simulator {
	return &simulator{
		site: site, stepsLeft: stepsPerSite + stepsPerHandler*len(site.handlers),
		assumptions: make(map[string]bool), groups: make(map[string]bool), reached: make(handlerSet),
	}
}

// run reports false if it ran out of steps.
func (s *simulator) run() bool {
	for _, path := range samplePaths(s.site) {
		s.runRoutes(s.site.routes, 0, sampleRequest{sent: path, path: path, resolver: s.site.resolver}, func(sampleRequest) {})
	}
	return s.stepsLeft > 0
}

func (s *simulator) step() bool {
	s.stepsLeft--
	return s.stepsLeft > 0
}

// runRoutes takes r through list from an index on. If nothing answers r, it calls next.
func (s *simulator) runRoutes(list *routeList, from int, r sampleRequest, next func(sampleRequest)) {
	for current := list.next(from, r.path); current != nil; current = list.next(current.index+1, r.path) {
		if !s.step() {
			return
		}
		if s.groups[current.group] {
			continue
		}
		switch matches, unknown := s.match(current.match, r.path); {
		case unknown != nil:
			s.branch(unknown, func() { s.runRoutes(list, current.index, r, next) })
			return
		case matches:
			s.runRoute(current, r, next)
			return
		}
	}
	next(r)
}

func (s *simulator) runRoute(current *route, r sampleRequest, next func(sampleRequest)) {
	if current.group != "" {
		s.groups[current.group] = true
		defer delete(s.groups, current.group)
	}
	s.runHandlers(current.handlers, r, func(r sampleRequest) {
		if !current.terminal {
			s.runRoutes(current.list, current.index+1, r, next)
		}
	})
}

func (s *simulator) runHandlers(handlers []*handler, r sampleRequest, next func(sampleRequest)) {
	if len(handlers) == 0 {
		next(r)
		return
	}
	h := handlers[0]
	s.reached[h] = true
	for _, c := range s.checks {
		c.arrive(h, r)
	}

	if h.trust != nil && r.resolver == nil {
		r.resolver = h
	}
	if h.edge != nil {
		r.edge, r.keyed, r.dropped = h, r.keyed || h.edge.Keyed, false
	}
	r.dropped = r.dropped || h.proxy() == nil && h.dropsCredential()
	if prefix := h.strippedPrefix(); prefix != "" {
		r.path = "/" + strings.TrimPrefix(strings.TrimPrefix(r.path, prefix), "/")
	}

	rest := func(r sampleRequest) { s.runHandlers(handlers[1:], r, next) }
	for _, list := range h.lists() {
		if h.name == "intercept" { // nothing follows its routes
			s.runRoutes(list, 0, r, func(sampleRequest) {})
		} else {
			s.runRoutes(list, 0, r, rest)
		}
	}
	if h.inner == nil && !h.answers() {
		rest(r)
	}
}

// branch calls follow once for each answer to a condition that is still possible.
func (s *simulator) branch(m *matcher, follow func()) {
	if !slices.ContainsFunc(s.holding, m.excludes) {
		s.assumptions[m.condition], s.holding = true, append(s.holding, m)
		follow()
		s.holding = s.holding[:len(s.holding)-1]
	}
	s.assumptions[m.condition] = false
	follow()
	delete(s.assumptions, m.condition)
}

// mayMatch reports whether some request on the current branch would match sets.
func (s *simulator) mayMatch(sets matcherSets, path string) bool {
	matches, unknown := s.match(sets, path)
	if s.step() && unknown != nil {
		s.branch(unknown, func() { matches = matches || s.mayMatch(sets, path) })
	}
	return matches
}

// match applies sets to a path, or returns a condition on which the result depends.
func (s *simulator) match(sets matcherSets, path string) (matches bool, unknown *matcher) {
	for _, set := range sets {
		if matches, unknown = s.matchAll(set, path); matches || unknown != nil {
			return matches, unknown
		}
	}
	return len(sets) == 0, nil
}

func (s *simulator) matchAll(set []*matcher, path string) (matches bool, unknown *matcher) {
	// Paths come first, since one that does not match spares all branching.
	if slices.ContainsFunc(set, func(m *matcher) bool { return m.paths != nil && !m.matchesPath(path) }) {
		return false, nil
	}
	for _, m := range set {
		switch {
		case m.not != nil:
			if matches, unknown = s.match(m.not, path); matches || unknown != nil {
				return false, unknown
			}
		// No sample is made from a regular expression, so other paths stand in for those
		// that match it. The engine's paths stand only for themselves.
		case m.pathRegexp != nil && enginePath.MatchString(path):
			if !m.pathRegexp.MatchString(path) {
				return false, nil
			}
		case m.condition != "":
			if holds, assumed := s.assumptions[m.condition]; !assumed {
				return false, m
			} else if !holds {
				return false, nil
			}
		}
	}
	return true, nil
}
