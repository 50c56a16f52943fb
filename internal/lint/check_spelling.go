package lint

import (
	"fmt"
	"regexp"
	"strings"
)

// spellingCheck finds a refusal of one exact path, which the engine also serves with a
// slash at its end.
type spellingCheck struct {
	guards map[string]handlerSet // by the path that the client sent
	served map[string]bool       // the paths with a slash that get to the engine
}

func newSpellingCheck() *spellingCheck {
	return &spellingCheck{guards: make(map[string]handlerSet), served: make(map[string]bool)}
}

var slashedRoute = regexp.MustCompile(`^/(tenant|import|export|(system|actions|content/[^/]+)/[^/]+)/$`)

func (c *spellingCheck) arrive(h *handler, r sampleRequest) {
	switch {
	case h.refuses():
		if c.guards[r.sent] == nil {
			c.guards[r.sent] = handlerSet{}
		}
		c.guards[r.sent][h] = true
	case h.proxy() != nil && r.edge != nil && slashedRoute.MatchString(r.path):
		c.served[r.sent] = true
	}
}

func (c *spellingCheck) warnings() (warnings []string) {
	for slashed := range c.served {
		exact := strings.TrimSuffix(slashed, "/")
		for guard := range c.guards[exact] {
			if !c.guards[slashed][guard] {
				warnings = append(warnings, fmt.Sprintf("a guard refuses %s but not %s, which is the same to the engine. Match both.", exact, slashed))
			}
		}
	}
	return warnings
}
