package lint

import (
	"maps"
	"net/http"
	"slices"
	"strings"
)

const (
	rootPlaceholder = "{http.vars.root}"
	fsPlaceholder   = "{http.vars.fs}"
)

// earlyRefusals are the statuses with which any client can get to the error routes before root has run: by
// an empty Host, an overlong method, a Host that differs from the TLS name, or early data.
var earlyRefusals = []int{http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusMisdirectedRequest, http.StatusTooEarly}

// fileState is all that decides which root a request has. Its path is no part of that.
type fileState struct {
	host             string // as a host matcher has it, or "" for any
	root, fileSystem string // Caddy's variables

	status    int  // of its error, if that is known: one of earlyRefusals, or that of a matcher
	early     bool // it has got to the error routes before the site's root could run
	fixedPage bool // it is early, and a rewrite has taken the choice of the path from the client
	answered  bool // a handler has ended the request, which counts only for a file_server that gets no other
}

type fileStates map[fileState]bool

// placedHandler is a handler with the top route that has led to it, since many sites may share one.
type placedHandler struct {
	top *route
	*handler
}

// servedRoot is a root that a file_server can have. It is as the config has it, and "" for none.
type servedRoot struct {
	server     placedHandler
	root, host string
	answered   bool // as in fileState
}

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

	found     map[siteFolder][]servedRoot // those that hold a secret
	reached   map[placedHandler]bool      // the file_servers that get a request which is not answered
	sites     map[string]bool             // the hosts that a terminal route has taken, and which no request of another site has
	unchecked []string                    // the sites for which the budget did not suffice
	hasCircle bool

	top      *route
	invoking map[string]bool
	invoked  map[invocation]fileStates // what goes on, since the last top route or intercept

	answering      []fileState // at each handler or matcher so far that may answer or fail
	listed         fileStates  // those of them since the last intercept
	intercepts     []pendingIntercept
	interceptCount int // with those that have run
}

type invocation struct {
	name  string
	state fileState
}

// pendingIntercept has routes that run later, with the state of whichever handler answers.
type pendingIntercept struct {
	*handler
	from int // in answering
}

func findRoots(server *server, secrets *secretFolders, work *budget) *rootFinder {
	f := &rootFinder{
		server: server, secrets: secrets, effects: numberEffects(server, secrets), work: work,
		found: make(map[siteFolder][]servedRoot), reached: make(map[placedHandler]bool), sites: make(map[string]bool),
		invoking: make(map[string]bool), listed: make(fileStates),
	}
	f.runTopRoutes(server.routes, fileStates{{}: true})
	failing, errorRoutesFor := f.failing(), indexByHost(server.errors)
	for _, host := range slices.Sorted(maps.Keys(failing)) {
		f.runTopRoutes(errorRoutesFor(host), failing[host])
	}
	maps.DeleteFunc(f.found, func(_ siteFolder, roots []servedRoot) bool {
		return !slices.ContainsFunc(roots, func(root servedRoot) bool { return !root.answered || !f.reached[root.server] })
	})
	return f
}

func (f *rootFinder) runTopRoutes(routes []*route, states fileStates) {
	if !f.runSite(func() { f.routes(routes, states) }) {
		f.unchecked = append(f.unchecked, f.server.nameOf(""))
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
			f.note(servedRoot{server: placedHandler{site, h}, root: root, host: state.host})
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
		if f.work.spend(1); done[r.effect] || !f.mayBeFor(r, hosts) {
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
		f.invoked = make(map[invocation]fileStates)
	}
	if !r.isSite() {
		if goingOn := f.handlers(r.handlers, states); !r.terminal {
			return goingOn
		}
		return nil
	}
	if !f.runSite(func() { f.handlers(r.handlers, states) }) {
		f.unchecked = append(f.unchecked, f.server.nameOf(r.label))
		f.work.allows(func() { f.noteOwnRoots(r, states) })
	}
	if matchers := r.match.all(); len(matchers) == 1 && !r.inErrors {
		for _, host := range matchers[0].hosts {
			f.sites[host] = true
		}
	}
	return nil
}

func (f *rootFinder) handlers(handlers []*handler, states fileStates) fileStates {
	done := make(map[int]bool) // as in routes
	for _, h := range handlers {
		if f.work.spend(1); done[h.effect] || len(states) == 0 {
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
	name, invokes := h.invokes()
	for state := range states {
		f.work.spend(costCopy + 4*(len(state.root)+len(state.fileSystem)))
		f.serve(h, state)
		if h.mayAnswerOrFail() {
			f.mayAnswer(state)
		}
		switch {
		case invokes:
			maps.Copy(goingOn, f.invoke(invocation{name, state}))
		case !h.isBlock():
			goingOn[state.after(f.effects.of(h))] = true
		}
	}
	if h.name == "intercept" {
		f.intercepts = append(f.intercepts, pendingIntercept{h, len(f.answering)})
		f.interceptCount++
		f.listed = make(fileStates)
		f.invoked = make(map[invocation]fileStates)
		return goingOn
	}
	for _, list := range h.lists {
		maps.Copy(goingOn, f.routes(list.routes, states))
	}
	return goingOn
}

func (f *rootFinder) invoke(call invocation) fileStates {
	target := f.server.named[call.name]
	if target == nil || f.invoking[call.name] {
		f.hasCircle = true
		return fileStates{call.state: true}
	}
	goingOn, isKnown := f.invoked[call]
	if !isKnown {
		f.invoking[call.name] = true
		defer delete(f.invoking, call.name)
		invoked := f.invoked // an intercept in the named route replaces it, and then this answer is not kept
		goingOn = f.routes([]*route{target}, fileStates{call.state: true})
		invoked[call] = goingOn
	}
	f.work.spend(costLookup * len(goingOn))
	return goingOn
}

// serve notes the root that h has in a state, if it is a file_server.
func (f *rootFinder) serve(h *handler, state fileState) {
	if h.name != "file_server" {
		return
	}
	server := placedHandler{f.top, h}
	f.reached[server] = f.reached[server] || !state.answered
	if root, ok := state.rootAt(f.effects.of(h)); ok {
		f.note(servedRoot{server, root, state.host, state.answered})
	}
}

func (f *rootFinder) note(served servedRoot) {
	if f.work.spend(1); served.root == publicRoot {
		return
	}
	for _, folder := range f.secrets.heldByRoot(served, f.work) {
		at := siteFolder{served.server.top, folder}
		f.found[at] = append(f.found[at], served)
		if len(f.found[at]) == 1 {
			f.work.spend(costWarning + len(at.top.label))
		}
	}
}

func (h *handler) mayAnswerOrFail() bool {
	onlyPassesOn := []string{"subroute", "invoke", "intercept", "vars", "map", "tracing", "log_append", "headers", "rewrite", "encode", "contember_client"}
	return !slices.Contains(onlyPassesOn, h.name)
}

// rootAt returns the root of a file_server, if that is for the machine's own files.
func (s fileState) rootAt(e effect) (root string, ok bool) {
	root = s.fill(e.root)
	fileSystem := s.fill(e.fileSystem)
	mayBeLocal := fileSystem == "" || fileSystem == "default" || strings.Contains(fileSystem, "{")
	onlyMissesAPage := root == "" && s.fixedPage
	return root, mayBeLocal && !onlyMissesAPage
}

func (s fileState) fill(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(text, rootPlaceholder, s.root), fsPlaceholder, s.fileSystem)
}

func (s fileState) after(e effect) fileState {
	s.answered = s.answered || e.answers
	switch e.name {
	case "vars":
		s.root = s.fill(e.root)
		s.fileSystem = s.fill(e.fileSystem)
	case "rewrite":
		s.fixedPage = s.early && e.isFixedPage
	}
	return s
}
