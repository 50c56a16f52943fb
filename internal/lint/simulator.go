package lint

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"unique"
)

// sampleRequest is a made-up request, as it is at some point in a site.
type sampleRequest struct {
	sent, path string // before and after prefixes are stripped

	resolver  *handler // the one that has found its client
	edge      *handler // the last edge that it passed
	keyedBy   *handler // the edge whose key it was given
	refusedBy *handler // the guard whose error has sent it to the error routes
	dropped   bool     // a handler after that edge has removed Authorization
}

// forEngine reports whether r is as an edge has prepared it.
func (r sampleRequest) forEngine() bool { return r.edge != nil && !r.dropped }

func (r sampleRequest) hasKey() bool { return r.keyedBy != nil && !r.dropped }

// hadPrefixTwice reports whether the prefix that was stripped from r stands in its path once more.
func (r sampleRequest) hadPrefixTwice() bool {
	prefix := strings.TrimSuffix(r.sent, r.path)
	return r.sent != r.path && strings.HasPrefix(r.path, prefix+"/")
}

// after returns r as h passes it on.
func (r sampleRequest) after(h *handler) sampleRequest {
	if h.isOurs() && r.resolver == nil {
		r.resolver = h
	}
	if h.isEdge() {
		addsKey := r.keyedBy == nil && h.isKeyed()
		// An edge restores the key that was dropped. If it has that key itself, it answers for it from here on.
		restoresOwnKey := r.keyedBy != nil && r.dropped && h.isKeyed() && r.keyedBy.holdsKey(h.settings.APIKey)
		if addsKey || restoresOwnKey {
			r.keyedBy = h
		}
		r.edge = h
		r.dropped = false
	}
	if h.proxy() == nil && h.dropsCredential {
		r.dropped = true
	}
	if prefix := h.strippedPrefix(); prefix != "" {
		r.path = "/" + strings.TrimPrefix(strings.TrimPrefix(r.path, prefix), "/")
	}
	return r
}

// simulator sends sample requests through a site as Caddy would, and runs no handler.
// It applies path matchers to a request's path. At a condition it follows the request
// twice, assuming first that the condition holds and then that it does not. That can double
// the work, so a route that does not steer is simply taken if it may match.
type simulator struct {
	site     *site
	rewrites bool           // it follows a rewrite to a fixed path
	request  *http.Request  // for matchesPath
	recorded *sampleRequest // last; most handlers get the same as the one before

	// These are about the branch that is being followed.
	assumptions map[unique.Handle[string]]bool // by condition
	holding     []*matcher                     // the conditions that it assumes to hold
	groups      map[string]bool                // of the routes that it has taken
	pathAt      map[*handler]string            // the handlers that it has passed, and its path at each
	status      int                            // of the error that it is handling, if that is known
}

func newSimulator(site *site) *simulator {
	return &simulator{
		site:        site,
		request:     newPathRequest(),
		recorded:    new(sampleRequest),
		assumptions: make(map[unique.Handle[string]]bool),
		groups:      make(map[string]bool),
		pathAt:      make(map[*handler]string),
	}
}

// run notes at each handler what got to it. It reports false if the walk, or one sample, took more than its part of the budget.
func (s *simulator) run(paths []string) bool {
	runNext := func() {
		s.runRoutes(s.site.routes, 0, sampleRequest{sent: paths[0], path: paths[0]}, ignore)
		s.runErrorRoutes(paths[0], nil, 0)
	}
	s.site.work.allowsPart(walkDivisor, func() {
		for len(paths) > 0 && s.site.work.allowsPart(min(1+s.site.laterSites, maxSampleDivisor), runNext) {
			paths = paths[1:]
		}
	})
	return len(paths) == 0
}

// simulate runs the sample requests of a site, and reports whether it has followed each to its end.
func simulate(site *site) bool {
	if newSimulator(site).run(samplePaths(site)) && !slices.ContainsFunc(site.handlers, (*handler).isUnreadInvoke) {
		return true
	}
	// What is wrong within the route of one of our handlers can still be found.
	site.work.allowsPart(walkDivisor, func() {
		s := newSimulator(site)
		for _, h := range site.ours {
			r := sampleRequest{sent: "/", path: "/"}
			if first := site.ours[0]; !first.isEdge() && first.route.match == nil {
				r.resolver = first
			}
			s.runHandlers(h.route.handlers[h.index():], r, ignore)
		}
	})
	return false
}

// simulateRewrites adds the requests that a rewrite to a fixed path sends elsewhere, and reports what run does.
func simulateRewrites(site *site) bool {
	var paths []string
	for _, h := range site.handlers {
		if h.fixedPath() == "" {
			continue
		}
		site.work.spend(costLookup * len(h.requests))
		for _, r := range h.requests {
			paths = append(paths, r.sent)
		}
	}
	s := newSimulator(site)
	s.rewrites = true
	return s.run(sortedSet(paths))
}

func ignore(sampleRequest) {}

func (s *simulator) runErrorRoutes(path string, refusedBy *handler, status int) {
	r := sampleRequest{sent: path, path: path, refusedBy: refusedBy}
	if ours := s.site.ours; len(ours) > 0 && !ours[0].route.inErrors {
		r.resolver = ours[0] // it has usually run by then
	}
	s.status = status
	s.runRoutes(s.site.errors, 0, r, ignore)
	s.status = 0
}

func (s *simulator) next(list *routeList, from int, path string) *route {
	s.site.work.spend((2 + 2*len(list.prefixLengths)) * (1 + len(path)/64))
	return list.next(from, path)
}

// record notes that r has got to h.
func (s *simulator) record(h *handler, r sampleRequest) {
	s.site.work.spend(2*costLookup + len(s.pathAt)/16) // a deep stack slows the garbage collector
	if *s.recorded != r {
		s.recorded = new(r)
	}
	if last := len(h.requests) - 1; last < 0 || *h.requests[last] != r {
		h.requests = append(h.requests, s.recorded)
	}
	if !h.isEdge() {
		return
	}
	if h.earlier == nil {
		h.earlier = make(map[*handler]bool)
	}
	s.site.work.spend(4 * len(s.pathAt))
	for passed, path := range s.pathAt {
		// What has been assumed since may rule out a route that was simply taken.
		if !h.earlier[passed] && (passed.route.steers || s.mayMatch(passed.route, path)) {
			s.site.work.spend(costLookup)
			h.earlier[passed] = true
		}
	}
}

// runRoutes takes r through list from an index on. If nothing answers r, it calls next.
func (s *simulator) runRoutes(list *routeList, from int, r sampleRequest, next func(sampleRequest)) {
	for current := s.next(list, from, r.path); current != nil; current = s.next(list, current.index+1, r.path) {
		s.site.work.spend(costLookup)
		if s.groups[current.group] {
			continue
		}
		matches, unknown := s.match(current.match, r.path)
		if unknown != nil && !current.steers {
			matches, unknown = s.mayMatch(current, r.path), nil
		}
		switch {
		case unknown != nil:
			s.branch(unknown, func() { s.runRoutes(list, current.index, r, next) })
			return
		case matches:
			s.groups[current.group] = current.group != ""
			s.runHandlers(current.handlers, r, func(r sampleRequest) {
				if !current.terminal {
					s.runRoutes(list, current.index+1, r, next)
				}
			})
			s.groups[current.group] = false
			return
		}
	}
	next(r)
}

func (s *simulator) runHandlers(handlers []*handler, r sampleRequest, next func(sampleRequest)) {
	if len(handlers) == 0 {
		next(r)
		return
	}
	h := handlers[0]
	s.pathAt[h] = r.path
	defer delete(s.pathAt, h)
	s.record(h, r)
	if r.forEngine() && (h.forwards() || h.isEdge()) {
		r.edge.next = appendOnce(r.edge.next, h)
	}
	if h.forwards() && r.forEngine() {
		for block := h; block != nil; block = block.block() {
			s.shadowHandlers(h, block.following(), s.pathAt[block])
			s.shadowRoutes(h, block.route.list, block.route.index+1, s.pathAt[block])
		}
	}
	for _, status := range h.errorStatuses() {
		if !h.route.inErrors {
			s.runErrorRoutes(r.sent, h, status)
		} else if r.refusedBy != nil && r.refusedBy.guardName() == h.guardName() {
			return // it is refused again
		}
	}

	if s.rewrites {
		r.path = cmp.Or(h.fixedPath(), r.path)
	}
	r = r.after(h)
	rest := func(r sampleRequest) { s.runHandlers(handlers[1:], r, next) }
	for _, list := range h.lists {
		if h.name == "intercept" { // nothing follows its routes
			s.runRoutes(list, 0, r, ignore)
		} else {
			s.runRoutes(list, 0, r, rest)
		}
	}
	if !h.isBlock() && !h.answers {
		rest(r)
	}
}

// shadowRoutes marks the handlers, from an index of list on, that would match a request
// which proxy answers.
func (s *simulator) shadowRoutes(proxy *handler, list *routeList, from int, path string) {
	for later := s.next(list, from, path); later != nil; later = s.next(list, later.index+1, path) {
		if s.mayMatch(later, path) {
			s.shadowHandlers(proxy, later.handlers, path)
		}
	}
}

func (s *simulator) shadowHandlers(proxy *handler, handlers []*handler, path string) {
	for _, h := range handlers {
		h.shadowedBy = appendOnce(h.shadowedBy, proxy)
		if h.isBlock() {
			s.shadowRoutes(proxy, h.lists[0], 0, path)
		}
	}
}

// branch calls follow once for each answer to a condition that is still possible.
func (s *simulator) branch(m *matcher, follow func()) {
	excludes := func(other *matcher) bool {
		s.site.work.spend(1 + len(m.values)*len(other.values))
		return m.excludes(other)
	}
	if !slices.ContainsFunc(s.holding, excludes) {
		s.assumptions[m.key] = true
		s.holding = append(s.holding, m)
		follow()
		s.holding = s.holding[:len(s.holding)-1]
	}
	s.assumptions[m.key] = false
	follow()
	delete(s.assumptions, m.key)
}

// mayMatch reports whether some request on the current branch would match r, and the routes around it that were simply taken.
func (s *simulator) mayMatch(r *route, path string) bool {
	s.site.work.spend(costLookup)
	matches, unknown := s.match(r.match, path)
	if unknown != nil {
		s.branch(unknown, func() { matches = matches || s.mayMatch(r, path) })
	} else if block := r.list.parent; matches && block != nil && !block.route.steers {
		return s.mayMatch(block.route, path)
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
	for _, m := range set {
		s.site.work.spend(m.cost * (1 + len(path)/64))
		excludesPath := m.paths != nil && !m.matchesPath(path, s.request)
		if excludesPath || m.excludesStatus(s.status) {
			return false, nil
		}
	}
	for _, m := range set {
		switch {
		case m.not != nil:
			if matches, unknown = s.match(m.not, path); matches || unknown != nil {
				return false, unknown
			}
		// Samples are made only from the start of a regular expression, so they stand in for the paths
		// that match it. The paths of the engine stand only for themselves.
		case m.pathRegexp != nil && enginePath.MatchString(path):
			if !m.pathRegexp.MatchString(path) {
				return false, nil
			}
		case m.condition != "":
			holds, assumed := s.assumptions[m.key]
			if !assumed {
				return false, m
			}
			if !holds {
				return false, nil
			}
		}
	}
	return true, nil
}
