package lint

import (
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// survey is what trips met in one site.
type survey struct {
	traveller
	site     []*route
	handlers []*handler // all of the site's, in order

	arrivals map[*handler][]trip
	misled   map[*handler]string // by edge: what a guard after it reads
}

func surveySite(site []*route) *survey {
	s := &survey{site: site, handlers: allHandlers(site...), arrivals: make(map[*handler][]trip), misled: make(map[*handler]string)}
	s.traveller = traveller{
		arrive: func(h *handler, t trip) { s.arrivals[h] = append(s.arrivals[h], t) },
		consult: func(matcher any, t trip) {
			if t.edge != nil && s.misled[t.edge] == "" {
				s.misled[t.edge] = rewrittenInput(matcher, t.keyed)
			}
		},
	}
	for _, path := range samplePaths(site) {
		s.moves = 0
		if s.routes(site, trip{sent: path, path: path}, func(trip) {}); s.moves > maxMoves {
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

// met returns the handlers, in order, at which a trip that fits has arrived.
func (s *survey) met(fits func(*handler, trip) bool) (met []*handler) {
	for _, h := range s.handlers {
		if slices.ContainsFunc(s.arrivals[h], func(t trip) bool { return fits(h, t) }) {
			met = append(met, h)
		}
	}
	return met
}

// likeliestEngine guesses, since nothing in a config says which upstream it is.
// Without a clue it takes the last, which has the widest matcher.
func (s *survey) likeliestEngine(proxies []*handler) (engine *handler) {
	for _, h := range proxies {
		if engine == nil || s.clues(h) >= s.clues(engine) {
			engine = h
		}
	}
	return engine
}

// clues scores the signs that h leads to the engine. Each outweighs all later ones.
func (s *survey) clues(h *handler) (score int) {
	for _, clue := range []bool{!h.isAuthGate(), engineAddress.MatchString(upstreams(h)), s.isForTenant(h)} {
		if score *= 2; clue {
			score++
		}
	}
	return score
}

var engineAddress = regexp.MustCompile(`contember|\bengine:|:(4000|1481)\b`)

// isForTenant reports whether a matcher singles out the Tenant API for h.
func (s *survey) isForTenant(h *handler) bool {
	gets := func(path string) bool {
		return slices.ContainsFunc(s.arrivals[h], func(t trip) bool { return t.path == path })
	}
	return gets("/tenant") && !gets("/")
}
