package lint

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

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
