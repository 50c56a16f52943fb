package lint

import (
	"cmp"
	"maps"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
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

	refusal   int  // one of earlyRefusals, or 0
	early     bool // it has got to the error routes before the site's root could run
	fixedPage bool // it is early, and a rewrite has taken the choice of the path from the client
	answered  bool // a handler has ended the request, which counts only for a file_server that gets no other
}

type fileStates map[fileState]bool

// servedRoot is a root that a file_server can have. It is as the config has it, and "" for none.
type servedRoot struct {
	server     *handler
	root, host string
	answered   bool // as in fileState
}

// rootFinder goes through a server's routes once, with the states that a request can have. Any
// matcher may hold or fail, except one for a host or for the status of a refusal.
type rootFinder struct {
	found   map[servedRoot]bool
	reached map[*handler]bool // by a request that is not answered
	sites   map[string]bool   // the hosts that a terminal route has taken, and which no request of another site has

	answering  []fileState // at each handler so far that may answer or fail
	intercepts []pendingIntercept
}

// pendingIntercept has routes that run later, with the state of whichever handler answers.
type pendingIntercept struct {
	*handler
	from int // in answering
}

// findRoots takes the routes of a server, and its error routes among them.
func findRoots(routes []*route) map[servedRoot]bool {
	f := &rootFinder{found: make(map[servedRoot]bool), reached: make(map[*handler]bool), sites: make(map[string]bool)}
	f.routes(filter(routes, func(r *route) bool { return !r.inErrors }), fileStates{{}: true})
	f.runIntercepts()

	f.routes(filter(routes, func(r *route) bool { return r.inErrors }), f.failing())
	f.runIntercepts()

	maps.DeleteFunc(f.found, func(root servedRoot, _ bool) bool { return root.answered && f.reached[root.server] })
	return f.found
}

// failing returns the states in which a request gets to the error routes.
func (f *rootFinder) failing() fileStates {
	hasRoot := make(map[string]bool) // by host
	for _, state := range f.answering {
		hasRoot[state.host] = hasRoot[state.host] || state.root != ""
	}
	states := make(fileStates)
	for _, state := range f.answering {
		state.early = state.root == "" && hasRoot[state.host] // as at a guard that is ordered first
		states[state] = true
	}
	for _, status := range earlyRefusals {
		states[fileState{refusal: status, early: true}] = true
	}
	return states
}

func (f *rootFinder) answeringSince(index int) fileStates {
	states := make(fileStates)
	for _, state := range f.answering[index:] {
		states[state] = true
	}
	return states
}

func (f *rootFinder) endSite(r *route) {
	f.runIntercepts()
	if matchers := r.match.all(); len(matchers) == 1 && !r.inErrors {
		for _, host := range matchers[0].hosts() {
			f.sites[host] = true
		}
	}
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
	byGroup := map[string]fileStates{"": maps.Clone(states)} // of the last route that they took
	for _, r := range routes {
		entering := make(fileStates)
		for group, waiting := range byGroup {
			if group == "" || group != r.group { // only one route of a group runs
				f.admit(r, waiting, entering)
			}
		}
		leaving := f.handlers(r.handlers, entering)
		switch {
		case r.terminal:
			f.endSite(r)
		case byGroup[r.group] == nil:
			byGroup[r.group] = leaving
		default:
			maps.Copy(byGroup[r.group], leaving)
		}
	}
	goingOn := make(fileStates)
	for _, waiting := range byGroup {
		maps.Copy(goingOn, waiting)
	}
	return goingOn
}

func (f *rootFinder) handlers(handlers []*handler, states fileStates) fileStates {
	for _, h := range handlers {
		if len(states) > 0 {
			states = f.handler(h, states)
		}
	}
	return states
}

func (f *rootFinder) handler(h *handler, states fileStates) fileStates {
	goingOn := make(fileStates)
	for state := range states {
		if root, ok := state.rootAt(h); ok {
			f.found[servedRoot{h, root, state.host, state.answered}] = true
		}
		f.reached[h] = f.reached[h] || !state.answered
		if h.mayAnswerOrFail() && !state.answered {
			f.answering = append(f.answering, state)
		}
		if !h.isBlock() {
			goingOn[state.after(h)] = true
		}
	}
	if h.name == "intercept" {
		f.intercepts = append(f.intercepts, pendingIntercept{h, len(f.answering)})
		return goingOn
	}
	for _, list := range h.lists {
		maps.Copy(goingOn, f.routes(list.routes, states))
	}
	return goingOn
}

func (h *handler) mayAnswerOrFail() bool {
	onlyPassesOn := []string{"subroute", "invoke", "intercept", "vars", "map", "tracing", "log_append", "headers", "rewrite", "encode", "contember_client"}
	return !slices.Contains(onlyPassesOn, h.name)
}

// rootAt returns the root of h, if that is a file_server for the machine's own files.
func (s fileState) rootAt(h *handler) (root string, ok bool) {
	module, ok := h.module.(*fileserver.FileServer)
	if !ok {
		return "", false
	}
	root = s.fill(cmp.Or(module.Root, rootPlaceholder))
	fileSystem := s.fill(cmp.Or(module.FileSystem, fsPlaceholder))
	mayBeLocal := fileSystem == "" || fileSystem == "default" || strings.Contains(fileSystem, "{")
	onlyMissesAPage := root == "" && s.fixedPage
	return root, mayBeLocal && !onlyMissesAPage
}

func (s fileState) fill(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(text, rootPlaceholder, s.root), fsPlaceholder, s.fileSystem)
}

func (s fileState) after(h *handler) fileState {
	s.answered = s.answered || h.answers()
	switch module := h.module.(type) {
	case *caddyhttp.VarsMiddleware:
		if root, ok := (*module)["root"].(string); ok {
			s.root = s.fill(root)
		}
		if fileSystem, ok := (*module)["fs"].(string); ok {
			s.fileSystem = s.fill(fileSystem)
		}
	case *rewrite.Rewrite:
		page, _, _ := strings.Cut(module.URI, "?")
		page = strings.NewReplacer("{http.error.status_code}", "404", "{http.error.status_text}", "Not Found").Replace(page)
		s.fixedPage = s.early && page != "" && !strings.Contains(page, "{")
	}
	return s
}

// admit adds to entering the states that may match r, and takes from waiting those that are sure to.
func (f *rootFinder) admit(r *route, waiting, entering fileStates) {
	sets := r.match
	if len(sets) == 0 {
		sets = matcherSets{nil}
	}
	for _, set := range sets {
		for state := range waiting {
			hosts, isSure := state.hostsMatching(set)
			for _, host := range hosts {
				if isOfAnotherSite := host != state.host && state.refusal == 0 && f.sites[host]; !isOfAnotherSite {
					match := state
					match.host = host
					entering[match] = true
				}
			}
			if isSure {
				delete(waiting, state)
			}
		}
	}
}

// hostsMatching returns the hosts that s can have if it matches set, and whether it is sure to match.
func (s fileState) hostsMatching(set []*matcher) (hosts []string, isSure bool) {
	hosts, isSure = []string{s.host}, true
	for _, m := range set {
		switch patterns := m.hosts(); {
		case m.excludesStatus(s.refusal):
			return nil, false
		case s.refusal != 0 && m.isStatusList():
		case patterns == nil:
			isSure = false
		case !slices.ContainsFunc(patterns, func(pattern string) bool { return coversHost(pattern, s.host) }):
			hosts = filter(patterns, func(pattern string) bool { return s.host == "" || coversHost(s.host, pattern) })
			isSure = false
		}
	}
	return hosts, isSure
}

// hosts returns nil unless m is a host matcher without placeholders.
func (m *matcher) hosts() []string {
	hosts, ok := m.module.(*caddyhttp.MatchHost)
	if !ok || slices.ContainsFunc(*hosts, func(host string) bool { return strings.Contains(host, "{") }) {
		return nil
	}
	return *hosts
}

// coversHost reports whether each name that matches host, which may have wildcards too, matches pattern.
func coversHost(pattern, host string) bool {
	if host == "" || !strings.Contains(pattern, "*") {
		return strings.EqualFold(pattern, host)
	}
	asPath := func(name string) string { return strings.ToLower(strings.ReplaceAll(name, ".", "/")) }
	matches, _ := path.Match(asPath(pattern), asPath(host))
	return matches
}
