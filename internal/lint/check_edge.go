package lint

import (
	"cmp"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// edgeCheck finds requests that get to the engine without passing an edge, and
// handlers other than the engine's proxy that follow one.
type edgeCheck struct {
	simulator *simulator
	after     map[*handler]*followers // by edge

	bare                 handlerSet // the proxies that get requests which passed no edge
	getsTenant, getsRoot handlerSet // the proxies that get these two paths
}

// followers is what the requests that passed an edge went on to meet.
type followers struct {
	proxies, keyedProxies handlerSet
	headerEdits           handlerSet // request_header directives
	edge                  *handler
	fileServer            bool
	guardInput            string // what a guard reads, though the edge has rewritten it
}

func newEdgeCheck(s *simulator, site *site) *edgeCheck {
	c := &edgeCheck{simulator: s, after: make(map[*handler]*followers), bare: handlerSet{}, getsTenant: handlerSet{}, getsRoot: handlerSet{}}
	for _, edge := range site.edges {
		c.after[edge] = &followers{proxies: handlerSet{}, keyedProxies: handlerSet{}, headerEdits: handlerSet{}}
	}
	return c
}

func (c *edgeCheck) arrive(h *handler, r sampleRequest) {
	if h.proxy() != nil {
		c.getsTenant[h] = c.getsTenant[h] || r.path == "/tenant"
		c.getsRoot[h] = c.getsRoot[h] || r.path == "/"
		if r.edge == nil && !h.isForwardAuth() && !strings.HasPrefix(r.path, "/health") {
			c.bare[h] = true
		}
	}
	if r.edge == nil {
		return
	}
	after := c.after[r.edge]
	if h == h.route.handlers[0] && after.guardInput == "" {
		after.guardInput = rewrittenInput(h.route.match, r.keyed)
	}
	switch {
	case r.dropped:
	case h.edge != nil:
		after.edge = h
	case h.proxy() != nil:
		if after.proxies[h] = true; r.keyed && !h.dropsCredential() {
			after.keyedProxies[h] = true
		}
	case h.headerOps() != nil && !h.dropsCredential(): // one that drops the key prepares for another upstream
		after.headerEdits[h] = true
	case h.name == "file_server":
		after.fileServer = true
	case r.keyed && (h.name == "authentication" || h.status() == http.StatusUnauthorized):
		after.guardInput = cmp.Or(after.guardInput, "Authorization")
	}
}

var (
	alwaysRewritten  = regexp.MustCompile(`(?i)(?:^|[^\w.-])(remote_ip|X-Forwarded-For)\b`)
	rewrittenWithKey = regexp.MustCompile(`(?i)(?:^|[^\w.-])(Authorization|User-Agent)\b`)
)

// rewrittenInput names what sets read, if the edge changes it. Placeholders are safe,
// since they read the client's own request, so a name after a dot does not count.
func rewrittenInput(sets matcherSets, keyed bool) string {
	for _, m := range sets.all() {
		name, _, _ := strings.Cut(m.condition, " ")
		if !slices.Contains([]string{"remote_ip", "header", "header_regexp", "expression"}, name) {
			continue
		}
		if found := alwaysRewritten.FindStringSubmatch(m.condition); found != nil {
			return found[1]
		}
		if found := rewrittenWithKey.FindStringSubmatch(m.condition); found != nil && keyed {
			return found[1]
		}
	}
	return ""
}

func (c *edgeCheck) warnings() (warnings []string) {
	bare := c.bare.sorted()
	for edge := range c.after {
		// The samples do not cover every request, so an edge that none reached may still be
		// in use. If its proxy directly follows it, there is no reason to warn.
		if !c.simulator.reached[edge] && edge.ownProxy() != nil {
			continue
		}
		if warning := c.warning(edge, bare); warning != "" {
			warnings = append(warnings, warning)
		}
		warnings = append(warnings, c.overwrittenHeaders(edge)...)
	}
	return warnings
}

// overwrittenHeaders finds edits of an edge's headers on the way to the engine. They
// are usually left over from the config that the edge has replaced.
func (c *edgeCheck) overwrittenHeaders(edge *handler) (warnings []string) {
	warn := func(directive string, h *handler) {
		if names := h.editedHeaders(edge.edge.Headers); len(names) > 0 {
			warnings = append(warnings, directive+" changes "+strings.Join(names, ", ")+" after the edge has set it, so the engine "+
				"may get the wrong client or credential. Remove that "+directive+".")
		}
	}
	for h := range c.after[edge].headerEdits {
		warn("request_header", h)
	}
	engine, _ := c.findEngine(edge)
	for h := range c.after[edge].proxies {
		if sameUpstream(h, engine) {
			warn("header_up", h)
		}
	}
	return warnings
}

const harmOfSkipping = "forged headers reach the engine and raw tokens come back"

// warning says all that is wrong around one edge, or returns "".
func (c *edgeCheck) warning(edge *handler, bare []*handler) string {
	after := c.after[edge]
	engine, known := c.findEngine(edge)
	skipping := slices.IndexFunc(bare, func(h *handler) bool {
		return engine != nil && (sameUpstream(h, engine) || !known && c.engineScore(h) > c.engineScore(engine))
	})

	if engine != nil && engine.upstreams == nil {
		return "the reverse_proxy after contember has no upstreams, so the engine gets no request. Give it the engine's address."
	}

	var faults []string
	switch {
	case engine == nil && after.edge == nil:
		faults = append(faults, "no reverse_proxy follows contember, which runs after handle and route blocks: through a proxy in one, "+harmOfSkipping)
		engine = c.guessEngine(bare)
	case skipping >= 0:
		engine = bare[skipping]
		faults = append(faults, "some requests get to "+engine.target()+" without passing contember, so "+harmOfSkipping)
	}
	for _, h := range after.keyedProxies.sorted() {
		if h.upstreams != nil && !sameUpstream(h, engine) {
			faults = append(faults, "the backend key goes to "+h.target()+" as well as the engine")
		}
	}
	if edge.edge.Seals && after.fileServer {
		faults = append(faults, "a file_server follows contember, so hashes in its JSON files are sealed like tokens")
	}
	if after.guardInput != "" {
		faults = append(faults, "a guard follows contember, so it sees "+after.guardInput+" as contember has rewritten it")
	}
	if faults == nil {
		return ""
	}
	return strings.Join(slices.Compact(faults), "; ") + ". " + remedy(edge, engine, known)
}

func remedy(edge, engine *handler, known bool) string {
	switch {
	case engine == nil:
		return "Move the options into this, in place of both directives: contember_proxy <engine>:4000 { ... }"
	case edge.isShortcut():
		return "Give the same options to this, in place of that reverse_proxy: " + asShortcut(engine)
	case known:
		return "Remove contember and move its options into this: " + asShortcut(engine)
	default:
		return fmt.Sprintf("If %s is the engine, remove contember and move its options into this, in place of that reverse_proxy: %s",
			engine.target(), asShortcut(engine))
	}
}

// asShortcut spells a proxy as a contember_proxy directive.
func asShortcut(proxy *handler) string {
	var matcher string
	switch sets := proxy.route.match; {
	case len(sets) == 0:
	case len(sets[0]) == 1 && strings.HasPrefix(sets.singlePath(), "/"):
		matcher = sets.singlePath() + " "
	default:
		matcher = "@<its matcher> "
	}
	return "contember_proxy " + matcher + proxy.target() + " { ... }"
}

// findEngine returns the engine's proxy. That of a contember_proxy is known. For the two
// directives it is a guess, since nothing in a config says which upstream is the engine.
func (c *edgeCheck) findEngine(edge *handler) (engine *handler, known bool) {
	for _, h := range []*handler{edge, c.after[edge].edge} {
		if h != nil && h.isShortcut() {
			return h.ownProxy(), true
		}
	}
	return c.guessEngine(c.after[edge].proxies.sorted()), false
}

// guessEngine picks the proxy with the best score. Of equals it takes the last, which
// has the widest matcher.
func (c *edgeCheck) guessEngine(proxies []*handler) (engine *handler) {
	for _, h := range proxies {
		if engine == nil || c.engineScore(h) >= c.engineScore(engine) {
			engine = h
		}
	}
	return engine
}

var engineAddress = regexp.MustCompile(`contember|\bengine:|:(4000|1481)\b`)

// engineScore adds up the signs that h leads to the engine. Each outweighs all later ones.
func (c *edgeCheck) engineScore(h *handler) (score int) {
	for _, sign := range []bool{!h.isForwardAuth(), engineAddress.MatchString(h.target()), c.getsTenant[h] && !c.getsRoot[h]} {
		if score *= 2; sign {
			score++
		}
	}
	return score
}
