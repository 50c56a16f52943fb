package lint

import (
	"maps"
	"slices"
	"strings"
)

// siteFolder is a folder that a root in a top route stands for. "" is the working one.
type siteFolder struct {
	top    *route
	folder string
}

// rootFinder goes through a server's routes once, with the states that a request can have. Any
// matcher may hold or fail, except one for a host or for the status of an error. Some may also raise an error.
type rootFinder struct {
	server  *server
	secrets *secretFolders
	effects *effects
	work    *budget

	found     map[siteFolder]bool // those that hold a secret
	sites     map[string]bool     // the hosts that a terminal route has taken, and which no request of another site has
	unchecked map[string]bool     // the sites that were not followed to their end

	top      *route
	invoking map[string]bool
	invoked  map[string][]invocation // since the last top route or intercept

	answering      []fileState // at each handler or matcher so far that may answer or fail
	listed         fileStates  // those of them since the last intercept
	intercepts     []pendingIntercept
	interceptCount int // with those that have run
}

// invocation has the states in which requests have entered a named route, and left it.
type invocation struct{ entering, goingOn fileStates }

// pendingIntercept has routes that run later, with the state of whichever handler answers.
type pendingIntercept struct {
	*handler
	from int // in answering
}

func findRoots(server *server, secrets *secretFolders, work *budget) *rootFinder {
	f := &rootFinder{
		server: server, secrets: secrets, effects: numberEffects(server, secrets), work: work,
		found: make(map[siteFolder]bool), sites: make(map[string]bool), unchecked: make(map[string]bool),
		invoking: make(map[string]bool), listed: make(fileStates),
	}
	f.runTopRoutes(server.routes, fileStates{{}: true})
	failing, errorRoutesFor := f.failing(), indexByHost(server.errors)
	for _, host := range slices.Sorted(maps.Keys(failing)) {
		f.runTopRoutes(errorRoutesFor(host), failing[host])
	}
	return f
}

func (f *rootFinder) runTopRoutes(routes []*route, states fileStates) {
	if !f.runSite(func() { f.routes(routes, states) }) {
		f.unchecked[f.server.nameOf("")] = true
	}
}

// runSite reports whether the budget has sufficed.
func (f *rootFinder) runSite(run func()) bool {
	defer func() { f.intercepts = nil }()
	return f.work.allows(func() {
		run()
		f.runIntercepts()
	})
}

// noteOwnRoots is for a site that is too large to follow. It takes each root that the site itself sets for one that is served.
func (f *rootFinder) noteOwnRoots(site *route, states fileStates) {
	f.work.spend(site.size)
	for _, h := range allHandlers(site) {
		root := f.effects.of(h).root
		if root == "" || strings.Contains(root, rootPlaceholder) {
			continue
		}
		for state := range states {
			f.note(root, state.host)
		}
	}
}

// failing returns the states in which a request gets to the error routes, by host.
func (f *rootFinder) failing() map[string]fileStates {
	hasRoot := make(map[string]bool) // by host
	byHost := map[string]fileStates{"": {}}
	for _, state := range f.answering {
		hasRoot[state.host] = hasRoot[state.host] || state.root != ""
		byHost[state.host] = make(fileStates)
	}
	for _, state := range f.answering {
		state.early = state.root == "" && hasRoot[state.host] // as at a guard that is ordered first
		byHost[state.host][state] = true
	}
	for _, status := range earlyRefusals {
		byHost[""][fileState{status: status, early: true}] = true
	}
	return byHost
}

func (f *rootFinder) mayAnswer(state fileState) {
	if !state.answered && !f.listed[state] {
		f.listed[state] = true
		f.answering = append(f.answering, state)
	}
}

func (f *rootFinder) answeringSince(index int) fileStates {
	f.work.spend(costLookup * len(f.answering[index:]))
	states := make(fileStates)
	for _, state := range f.answering[index:] {
		states[state] = true
	}
	return states
}

func (f *rootFinder) runIntercepts() {
	for len(f.intercepts) > 0 {
		intercept := f.intercepts[0]
		f.intercepts = f.intercepts[1:]
		states := f.answeringSince(intercept.from)
		for _, list := range intercept.lists {
			f.routes(list.routes, states)
		}
	}
}

// routes, like the methods below, takes the states in which a request gets to its argument, and returns those in which one goes on.
func (f *rootFinder) routes(routes []*route, states fileStates) fileStates {
	f.work.spend(costCopy + costLookup*len(states))
	byGroup := map[string]fileStates{"": maps.Clone(states)} // of the last route that they took
	hosts := states.hosts()
	done := make(map[int]bool) // the effects that have nothing to add to the present states
	for _, r := range routes {
		f.work.spend(1)
		if done[r.effect] || !f.mayBeFor(r, hosts) {
			continue
		}
		entering, intercepts := make(fileStates), f.interceptCount
		var changed bool
		for group, waiting := range byGroup {
			if group == "" || group != r.group { // only one route of a group runs
				changed = f.admit(r, waiting, entering) || changed
			}
		}
		if byGroup[r.group] == nil {
			byGroup[r.group] = make(fileStates)
		}
		before := len(byGroup[r.group])
		maps.Copy(byGroup[r.group], f.route(r, entering))
		if changed || len(byGroup[r.group]) != before || f.interceptCount != intercepts {
			done = make(map[int]bool)
		} else {
			done[r.effect] = !r.isSite() // each site gets warnings of its own
		}
	}
	goingOn := make(fileStates)
	for _, waiting := range byGroup {
		maps.Copy(goingOn, waiting)
	}
	return goingOn
}

func (f *rootFinder) route(r *route, states fileStates) fileStates {
	if r.isTop {
		f.top = r
		f.invoked = make(map[string][]invocation)
	}
	if r.isSite() {
		f.site(r, states)
		return nil
	}
	goingOn := maps.Clone(f.handlers(r.handlers, states))
	if r.terminal {
		return nil
	}
	// A route for some statuses shadows no file_server: the other errors, which come by separately, get past it.
	if r.match.any(func(m *matcher) bool { return m.isStatusList }) {
		maps.DeleteFunc(goingOn, func(state fileState, _ bool) bool { return state.answered && state.status != 0 })
	}
	return goingOn
}

func (f *rootFinder) site(r *route, states fileStates) {
	if !f.runSite(func() { f.handlers(r.handlers, states) }) {
		f.unchecked[f.server.nameOf(r.label)] = true
		f.work.allows(func() { f.noteOwnRoots(r, states) })
	}
	if matchers := r.match.all(); len(matchers) == 1 && !r.inErrors {
		for _, host := range matchers[0].hosts {
			f.sites[host] = true
		}
	}
}

func (f *rootFinder) handlers(handlers []*handler, states fileStates) fileStates {
	done := make(map[int]bool) // as in routes
	for _, h := range handlers {
		f.work.spend(1)
		if done[h.effect] || len(states) == 0 {
			continue
		}
		intercepts := f.interceptCount
		goingOn := f.handler(h, states)
		if !maps.Equal(goingOn, states) || f.interceptCount != intercepts {
			done = make(map[int]bool)
		} else {
			done[h.effect] = true
		}
		states = goingOn
	}
	return states
}

func (f *rootFinder) handler(h *handler, states fileStates) fileStates {
	goingOn := make(fileStates)
	for state := range states {
		f.work.spend(costCopy + 4*(len(state.root)+len(state.fileSystem)))
		if h.mayAnswerOrFail() {
			f.mayAnswer(state)
		}
		if !h.isBlock() {
			goingOn[state.after(f.effects.of(h))] = true
		}
	}
	if name, ok := h.invokes(); ok {
		return f.invoke(name, states)
	}
	if h.name == "file_server" {
		f.serve(h, states)
	}
	if h.name == "intercept" {
		f.intercepts = append(f.intercepts, pendingIntercept{h, len(f.answering)})
		f.interceptCount++
		f.listed = make(fileStates)
		f.invoked = make(map[string][]invocation)
		return goingOn
	}
	for _, list := range h.lists {
		maps.Copy(goingOn, f.routes(list.routes, states))
	}
	return goingOn
}

func (f *rootFinder) invoke(name string, states fileStates) fileStates {
	target := f.server.named[name]
	if target == nil || f.invoking[name] {
		f.unchecked[f.server.nameOfTop(f.top)] = true
		return states
	}
	invoked := f.invoked // an intercept in the named route replaces it, and then the answer is not kept
	for _, earlier := range invoked[name] {
		f.work.spend(costLookup * len(states))
		if maps.Equal(earlier.entering, states) {
			f.work.spend(costLookup * len(earlier.goingOn))
			return earlier.goingOn
		}
	}
	f.invoking[name] = true
	defer delete(f.invoking, name)
	goingOn := f.routes([]*route{target}, states)
	invoked[name] = append(invoked[name], invocation{states, goingOn})
	return goingOn
}

// serve notes the roots that a file_server can have.
func (f *rootFinder) serve(h *handler, states fileStates) {
	var isReached bool
	for state := range states {
		isReached = isReached || !state.answered
	}
	for state := range states {
		counts := !state.answered || !isReached
		if root, ok := state.rootAt(f.effects.of(h)); ok && counts {
			f.note(root, state.host)
		}
	}
}

func (f *rootFinder) note(root, host string) {
	f.work.spend(1)
	if root == publicRoot {
		return
	}
	for _, folder := range f.secrets.heldByRoot(root, host, f.work) {
		if at := (siteFolder{f.top, folder}); !f.found[at] {
			f.found[at] = true
			f.work.spend(costWarning + len(f.top.label))
		}
	}
}

func (h *handler) mayAnswerOrFail() bool {
	onlyPassesOn := []string{"subroute", "invoke", "intercept", "vars", "map", "tracing", "log_append", "headers", "rewrite", "encode", "contember_client"}
	return !slices.Contains(onlyPassesOn, h.name)
}
