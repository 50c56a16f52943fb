package lint

import (
	"cmp"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func (s *simulation) warnings() (warnings []string) {
	if s.steps > maxSteps {
		return nil // what no sampleRequest has met may still be there
	}
	for _, edge := range s.handlers {
		// An edge that no sample reaches may be sound, as it is with its proxy beside it.
		if edge.edge == nil || s.arrivals[edge] == nil && edge.hasOwnProxy() {
			continue
		}
		if faults, engine := s.faults(edge); faults != nil {
			warnings = append(warnings, s.name()+strings.Join(faults, "; ")+". "+remedy(engine))
		}
	}
	return slices.Concat(warnings, s.shadowedProxies(), s.looseGuards())
}

// name returns the site's hosts as the start of a warning.
func (s *simulation) name() string {
	for _, matcher := range slices.Concat(s.site[0].match...) {
		if hosts, ok := matcher.(*caddyhttp.MatchHost); ok && len(s.site) == 1 {
			return strings.Join(*hosts, ", ") + ": "
		}
	}
	return ""
}

// faults says what is wrong around an edge, and which proxy seems to be the engine's.
func (s *simulation) faults(edge *handler) (faults []string, engine *handler) {
	after := func(fits func(*handler, sampleRequest) bool) []*handler {
		return s.met(func(h *handler, t sampleRequest) bool { return t.edge == edge && !t.dropped && fits(h, t) })
	}
	proxies := after(func(h *handler, _ sampleRequest) bool { return h.proxy() != nil })
	bare := s.met(func(h *handler, t sampleRequest) bool {
		return h.proxy() != nil && t.edge == nil && !h.isAuthGate() && !strings.HasPrefix(t.path, "/health")
	})
	engine = s.likeliestEngine(proxies)

	skips := slices.DeleteFunc(slices.Clone(bare), func(h *handler) bool {
		return engine != nil && !sameUpstream(h, engine) && s.engineScore(h) <= s.engineScore(engine)
	})
	const harm = "forged headers reach the engine and raw tokens come back"
	switch {
	case engine == nil && after(func(h *handler, _ sampleRequest) bool { return h.edge != nil }) == nil:
		faults = append(faults, "no reverse_proxy follows contember, which runs after handle and route blocks: through a proxy in one, "+harm)
		engine = s.likeliestEngine(bare)
	case engine != nil && len(skips) > 0:
		engine = skips[0]
		faults = append(faults, "some requests get to "+upstreams(engine)+" without passing contember, so "+harm)
	}

	for _, h := range after(func(h *handler, t sampleRequest) bool { return t.keyed && h.proxy() != nil }) {
		if !sameUpstream(h, engine) && !overridesCredential(h.proxy().Headers) {
			faults = append(faults, "the backend key goes to "+upstreams(h)+" as well as the engine")
		}
	}
	if edge.edge.Seals && after(func(h *handler, _ sampleRequest) bool { return h.is("file_server") }) != nil {
		faults = append(faults, "a file_server follows contember, so hashes in its JSON files are sealed like tokens")
	}
	guards := after(func(h *handler, t sampleRequest) bool {
		return t.keyed && (h.is("authentication") || h.status() == http.StatusUnauthorized)
	})
	if input := s.rewrittenInputs[edge]; input != "" || guards != nil {
		faults = append(faults, "a guard follows contember, so it sees "+cmp.Or(input, "Authorization")+" as contember has rewritten it")
	}
	return slices.Compact(faults), engine
}

func remedy(engine *handler) string {
	if engine == nil {
		return "Move the options into this, in place of both directives: contember_proxy <engine>:4000 { ... }"
	}
	var matcher string
	switch sets, paths := engine.route.match, patterns(engine.route.match); {
	case len(sets) == 0:
	case len(sets) == 1 && len(sets[0]) == 1 && len(paths) == 1 && strings.HasPrefix(paths[0], "/") && isPath(sets[0][0]):
		matcher = paths[0] + " "
	default:
		matcher = "@<its matcher> "
	}
	return fmt.Sprintf("If %s is the engine, remove contember and move its options into this, in place of that reverse_proxy: contember_proxy %s%[1]s { ... }",
		upstreams(engine), matcher)
}

// shadowedProxies finds a proxy that would sort before a reverse_proxy for the
// engine, but not before contember_proxy.
func (s *simulation) shadowedProxies() (warnings []string) {
	for i, h := range s.handlers {
		if h.proxy() == nil || h.route.match == nil || s.arrivals[h] != nil {
			continue
		}
		for _, earlier := range s.handlers[:i] {
			if earlier.edge != nil && earlier.hasOwnProxy() && earlier.route != h.route && earlier.route.first == h.route.first &&
				slices.ContainsFunc(s.arrivals[earlier], func(t sampleRequest) bool {
					matches, open := s.anyMatch(h.route.match, t)
					return matches || open != ""
				}) {
				warnings = append(warnings, s.name()+"no request gets to "+upstreams(h)+", since contember_proxy sorts before "+
					"every reverse_proxy and sends them to the engine. Put that reverse_proxy in a handle block.")
			}
		}
	}
	return warnings
}

// looseGuards finds a refusal of one exact path, which the engine also serves with
// a slash at its end.
func (s *simulation) looseGuards() (warnings []string) {
	var served []string
	for h, requests := range s.arrivals {
		for _, t := range requests {
			if h.proxy() != nil && t.edge != nil && slashedRoute.MatchString(t.path) {
				served = append(served, t.sent)
			}
		}
	}
	slices.Sort(served)
	served = slices.Compact(served)
	for _, guard := range s.met(func(h *handler, _ sampleRequest) bool { return h.status() >= http.StatusBadRequest }) {
		refuses := func(path string) bool {
			return slices.ContainsFunc(s.arrivals[guard], func(t sampleRequest) bool { return t.sent == path })
		}
		for _, slashed := range served {
			if exact := strings.TrimSuffix(slashed, "/"); refuses(exact) && !refuses(slashed) {
				warnings = append(warnings, fmt.Sprintf("%sa guard refuses %s but not %s, which is the same to the engine. Match both.", s.name(), exact, slashed))
			}
		}
	}
	return warnings
}

var slashedRoute = regexp.MustCompile(`^/(tenant|import|export|(system|actions|content/[^/]+)/[^/]+)/$`)
