package lint

import (
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// simulation is what requests met in one site.
type simulation struct {
	simulator
	site     []*route
	handlers []*handler // all of the site's, in order

	arrivals        map[*handler][]sampleRequest
	rewrittenInputs map[*handler]string // by edge: what a guard after it reads
}

func simulate(site []*route) *simulation {
	s := &simulation{site: site, handlers: allHandlers(site...), arrivals: make(map[*handler][]sampleRequest), rewrittenInputs: make(map[*handler]string)}
	s.simulator = simulator{
		arrive: func(h *handler, t sampleRequest) { s.arrivals[h] = append(s.arrivals[h], t) },
		consult: func(matcher any, t sampleRequest) {
			if t.edge != nil && s.rewrittenInputs[t.edge] == "" {
				s.rewrittenInputs[t.edge] = rewrittenInput(matcher, t.keyed)
			}
		},
	}
	for _, path := range samplePaths(site) {
		s.steps = 0
		if s.routes(site, sampleRequest{sent: path, path: path}, func(sampleRequest) {}); s.steps > maxSteps {
			break
		}
	}
	return s
}

// rewrittenInput names what matcher reads, if the edge changes it. Placeholders
// are safe: they read the client's own request.
func rewrittenInput(matcher any, keyed bool) string {
	var text string
	switch matcher := matcher.(type) {
	case *caddyhttp.MatchRemoteIP:
		text = "remote_ip"
	case *caddyhttp.MatchHeader:
		text = fmt.Sprint(slices.Collect(maps.Keys(*matcher)))
	case *caddyhttp.MatchHeaderRE:
		text = fmt.Sprint(slices.Collect(maps.Keys(*matcher)))
	case *caddyhttp.MatchExpression:
		text = matcher.Expr
	}
	if found := alwaysRewritten.FindStringSubmatch(text); found != nil {
		return found[1]
	}
	if found := rewrittenWithKey.FindStringSubmatch(text); found != nil && keyed {
		return found[1]
	}
	return ""
}

var (
	alwaysRewritten  = regexp.MustCompile(`(?i)(?:^|[^\w.-])(remote_ip|X-Forwarded-For)\b`)
	rewrittenWithKey = regexp.MustCompile(`(?i)(?:^|[^\w.-])(Authorization|User-Agent)\b`)
)

// met returns the handlers, in order, at which a sampleRequest that fits has arrived.
func (s *simulation) met(fits func(*handler, sampleRequest) bool) (met []*handler) {
	for _, h := range s.handlers {
		if slices.ContainsFunc(s.arrivals[h], func(t sampleRequest) bool { return fits(h, t) }) {
			met = append(met, h)
		}
	}
	return met
}

// likeliestEngine guesses, since nothing in a config says which upstream it is.
// Without a sign it takes the last, which has the widest matcher.
func (s *simulation) likeliestEngine(proxies []*handler) (engine *handler) {
	for _, h := range proxies {
		if engine == nil || s.engineScore(h) >= s.engineScore(engine) {
			engine = h
		}
	}
	return engine
}

// engineScore scores the signs that h leads to the engine. Each outweighs all later ones.
func (s *simulation) engineScore(h *handler) (score int) {
	for _, sign := range []bool{!h.isAuthGate(), engineAddress.MatchString(upstreams(h)), s.isForTenant(h)} {
		if score *= 2; sign {
			score++
		}
	}
	return score
}

var engineAddress = regexp.MustCompile(`contember|\bengine:|:(4000|1481)\b`)

// isForTenant reports whether a matcher singles out the Tenant API for h.
func (s *simulation) isForTenant(h *handler) bool {
	gets := func(path string) bool {
		return slices.ContainsFunc(s.arrivals[h], func(t sampleRequest) bool { return t.path == path })
	}
	return gets("/tenant") && !gets("/")
}
