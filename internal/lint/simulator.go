package lint

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// maxSteps bounds the work on one path, whose branches can multiply.
const maxSteps = 10_000

// sampleRequest is an imagined request on its way through a site. Path matchers are
// applied to its path. For any other matcher it splits in two, and each half
// remembers its answer.
type sampleRequest struct {
	sent, path  string          // before and after prefixes are stripped
	assumptions map[string]bool // shared, so never written to

	edge    *handler // the last one that it passed
	keyed   bool     // an edge has added the backend key...
	dropped bool     // ...and a later handler has removed Authorization
}

func (t sampleRequest) with(condition string, value bool) sampleRequest {
	assumptions := map[string]bool{condition: value}
	maps.Copy(assumptions, t.assumptions)
	t.assumptions = assumptions
	return t
}

// simulator sends requests through routes as Caddy would, and runs no handler.
type simulator struct {
	steps   int
	arrive  func(h *handler, t sampleRequest)
	consult func(matcher any, t sampleRequest)
}

func (v *simulator) routes(routes []*route, t sampleRequest, next func(sampleRequest)) {
	for i, r := range routes {
		if v.steps++; v.steps > maxSteps {
			return
		}
		if t.assumptions["group "+r.group] || r.group == "" && !slices.ContainsFunc(allHandlers(r), (*handler).matters) {
			continue
		}
		switch matches, open := v.anyMatch(r.match, t); {
		case open != "":
			v.routes(routes[i:], t.with(open, true), next)
			v.routes(routes[i:], t.with(open, false), next)
			return
		case matches:
			if r.group != "" {
				t = t.with("group "+r.group, true)
			}
			v.handlers(r.handlers, t, func(t sampleRequest) {
				if !r.terminal {
					v.routes(routes[i+1:], t, next)
				}
			})
			return
		}
	}
	next(t)
}

func (v *simulator) handlers(handlers []*handler, t sampleRequest, next func(sampleRequest)) {
	if len(handlers) == 0 {
		next(t)
		return
	}
	h := handlers[0]
	rest := func(t sampleRequest) { v.handlers(handlers[1:], t, next) }
	v.arrive(h, t)
	if h.edge != nil {
		t.edge, t.keyed, t.dropped = h, t.keyed || h.edge.Keyed, false
	}
	t.dropped = t.dropped || h.dropsCredential()
	if prefix := h.strippedPrefix(); prefix != "" {
		t.path = "/" + strings.TrimPrefix(strings.TrimPrefix(t.path, prefix), "/")
	}
	for _, response := range h.responses {
		v.routes(response, t, rest)
	}
	if !h.answers() {
		v.routes(h.inner, t, rest)
	}
}

// matters reports whether a sampleRequest can tell that it has met h.
func (h *handler) matters() bool {
	return h.edge != nil || h.answers() || h.dropsCredential() || h.strippedPrefix() != "" || h.is("authentication")
}

// anyMatch applies matchers to t, or names a condition on which the result depends.
func (v *simulator) anyMatch(sets caddyhttp.MatcherSets, t sampleRequest) (matches bool, open string) {
	for _, set := range sets {
		if matches, open = v.allMatch(set, t); matches || open != "" {
			return matches, open
		}
	}
	return len(sets) == 0, ""
}

func (v *simulator) allMatch(set caddyhttp.MatcherSet, t sampleRequest) (matches bool, open string) {
	for _, matcher := range set {
		if isPath(matcher) && !matchPath(patterns(caddyhttp.MatcherSets{{matcher}}), t.path) {
			return false, ""
		}
	}
	for _, matcher := range set {
		switch matcher := matcher.(type) {
		case *caddyhttp.MatchPath:
		case *caddyhttp.MatchNot:
			if matches, open = v.anyMatch(matcherSets(matcher.MatcherSets, matcher.MatcherSetsRaw), t); matches || open != "" {
				return false, open
			}
		default:
			v.consult(matcher, t)
			config, _ := json.Marshal(matcher) // it came from JSON
			condition := fmt.Sprintf("%T %s", matcher, config)
			if value, known := t.assumptions[condition]; !known {
				return false, condition
			} else if !value {
				return false, ""
			}
		}
	}
	return true, ""
}

func isPath(matcher any) bool {
	_, ok := matcher.(*caddyhttp.MatchPath)
	return ok
}

var matchContext = context.WithValue(context.Background(), caddy.ReplacerCtxKey, caddy.NewEmptyReplacer())

func matchPath(patterns caddyhttp.MatchPath, path string) bool {
	matches, _ := patterns.MatchWithError((&http.Request{URL: &url.URL{Path: path}}).WithContext(matchContext))
	return matches
}

// samplePaths returns paths that between them take each turn that a path matcher
// in routes offers. Each also comes with a slash at its end.
func samplePaths(routes []*route) []string {
	paths := []string{"/", "/tenant"}
	var collect func(routes []*route, prefix string)
	collect = func(routes []*route, prefix string) {
		for _, r := range routes {
			for _, pattern := range patterns(r.match) {
				for _, filling := range []string{"", "x"} {
					paths = append(paths, prefix+"/"+strings.TrimPrefix(strings.ReplaceAll(pattern, "*", filling), "/"))
				}
			}
			inner := prefix
			for _, h := range r.handlers {
				inner = path.Join(inner, h.strippedPrefix())
				collect(h.inner, inner)
			}
			if r.match == nil { // it applies to all the routes that follow
				prefix = inner
			}
		}
	}
	collect(routes, "")
	for _, sample := range paths {
		paths = append(paths, strings.TrimSuffix(sample, "/")+"/")
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}
