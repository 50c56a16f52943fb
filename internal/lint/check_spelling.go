package lint

import (
	"fmt"
	"regexp"
	"strings"
)

// enginePath matches the paths of the engine's routes. The engine ignores the case of
// a route's name, and a slash at the end.
var enginePath = regexp.MustCompile(`(?i)^/(tenant|import|export|(system|actions|content/[^/]+)/[^/]+)/?$`)

// spellingCheck finds a guard that a client avoids by spelling a path differently.
type spellingCheck struct {
	guards map[string]handlerSet // by the path that the client sent
	served map[string]bool       // the sent paths that get to one of the engine's routes
}

func newSpellingCheck() *spellingCheck {
	return &spellingCheck{guards: make(map[string]handlerSet), served: make(map[string]bool)}
}

func (c *spellingCheck) arrive(h *handler, r sampleRequest) {
	switch {
	case h.refuses() || h.mayRefuse():
		if c.guards[r.sent] == nil {
			c.guards[r.sent] = handlerSet{}
		}
		c.guards[r.sent][h] = true
	case h.proxy() != nil && r.edge != nil && enginePath.MatchString(r.path):
		c.served[r.sent] = true
	}
}

func (c *spellingCheck) warnings() (warnings []string) {
	// One example for each guard is enough.
	examples := make(map[*handler]string)
	for variant := range c.served {
		for guard := range c.guards[usualSpelling(variant)] {
			if !c.isGuarded(variant, guard) {
				examples[guard] = max(examples[guard], variant)
			}
		}
	}
	for guard, variant := range examples {
		verb := "checks"
		if guard.refuses() {
			verb = "refuses"
		}
		warnings = append(warnings, fmt.Sprintf("a guard %s %s but not %s, which is the same to the engine. Match both.", verb, usualSpelling(variant), variant))
	}
	return warnings
}

func usualSpelling(path string) string { return strings.ToLower(strings.TrimSuffix(path, "/")) }

// isGuarded reports whether variant meets guard, or a second directive of its kind that
// is there for this spelling.
func (c *spellingCheck) isGuarded(variant string, guard *handler) bool {
	for other := range c.guards[variant] {
		if other == guard || other.name == guard.name && !c.guards[usualSpelling(variant)][other] {
			return true
		}
	}
	return false
}
