package lint

import (
	"cmp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// site is the routes and the error routes for some hosts, with one of our handlers among them.
type site struct {
	server         *server
	routes, errors *routeList
	handlers       []*handler // at any depth, in order
	ours           []*handler
	work           *budget
	laterSites     int // that need that budget too
	warned         map[string]bool
	findings
}

// findings are those about a site, without its label.
type findings struct {
	warnings, notes []string
	isComplete      bool // no pass has stopped early
}

func (s *site) warn(text string) {
	s.work.spend(costLookup + len(text)/16)
	if !s.warned[text] {
		s.work.spend(costWarning / 5) // the rest is due when it is reported
		s.warned[text] = true
		s.warnings = append(s.warnings, text)
	}
}

// siteSource is a site before it is expanded.
type siteSource struct {
	server *server
	label  string
	routes []*route
	summary
}

// sites returns those that have one of our handlers, in order.
func (s *server) sites() (sites []siteSource) {
	all := slices.Concat(s.routes, s.errors)
	// A Caddyfile's site is a terminal route, unless the server has no other.
	isOneSite := slices.ContainsFunc(all, func(r *route) bool { return !r.terminal && s.summarize(r).hasOurs })
	var labels []string
	routes := make(map[string][]*route)
	for _, r := range all {
		var label string
		if !isOneSite {
			label = r.label
		}
		if routes[label] == nil {
			labels = append(labels, label)
		}
		routes[label] = append(routes[label], r)
	}
	for _, label := range labels {
		if summary := s.summarize(routes[label]...); summary.hasOurs {
			sites = append(sites, siteSource{s, label, routes[label], summary})
		}
	}
	return sites
}

func newSite(server *server, work *budget, laterSites int) *site {
	return &site{server: server, work: work, laterSites: laterSites, warned: make(map[string]bool)}
}

// expand takes the site's own routes, and its error routes among them.
func (s *site) expand(routes []*route) {
	e := &expander{site: s, invoking: make(map[string]bool), invoked: make(map[string]bool)}
	s.routes = e.list(filter(routes, func(r *route) bool { return !r.inErrors }))
	e.inErrors = true
	s.errors = e.list(filter(routes, func(r *route) bool { return r.inErrors }))
	s.ours = filter(s.handlers, (*handler).isOurs)
	for _, h := range s.handlers {
		h.dropsCredential = h.dropsCredential && !slices.ContainsFunc(h.authorizations(), s.holdsKey)
	}
}

func (s *site) holdsKey(value string) bool {
	return slices.ContainsFunc(s.ours, func(h *handler) bool { return h.holdsKey(value) })
}

// holdsKey is for one of our handlers. It may read files.
func (h *handler) holdsKey(value string) bool {
	h.work.spend(costFile)
	return h.settings.HoldsKey != nil && h.settings.HoldsKey(value)
}

// siteLabel has the scheme, since one host often has a second site that only redirects to HTTPS.
func siteLabel(server *caddyhttp.Server, r *route) (label string) {
	scheme := "http://"
	if len(server.TLSConnPolicies) > 0 { // automatic HTTPS has added its own by now
		scheme = "https://"
	}
	for _, m := range slices.Concat(r.match...) {
		if hosts, ok := m.module.(*caddyhttp.MatchHost); ok {
			label = scheme + strings.Join(sortedSet(*hosts), ", "+scheme) + ": "
		}
	}
	return label
}

// nameOf names a site by its label, or by the server's addresses if it has none.
func (s *server) nameOf(label string) string {
	return cmp.Or(strings.TrimSuffix(label, ": "), strings.Join(s.Listen, ", "))
}

// joinSchemes makes one message of two that differ only in their label's scheme. They must be sorted.
func joinSchemes(messages []string) []string {
	joined := slices.Clone(messages)
	for i, message := range messages {
		label, text, _ := strings.Cut(message, ": ")
		twin := strings.ReplaceAll(label, "http://", "https://") + ": " + text
		if j, found := slices.BinarySearch(messages, twin); found && j != i {
			joined[i] = label + ", " + twin
			joined[j] = joined[i]
		}
	}
	return joined
}

// visits yields each handler, in order, with each sample request that got to it.
func (s *site) visits(yield func(*handler, sampleRequest) bool) {
	for _, h := range s.handlers {
		s.work.spend(3 * (1 + len(h.requests)))
		for _, r := range h.requests {
			if !yield(h, *r) {
				return
			}
		}
	}
}

func filter[T any](items []T, keep func(T) bool) (kept []T) {
	for _, item := range items {
		if keep(item) {
			kept = append(kept, item)
		}
	}
	return kept
}

func appendOnce(handlers []*handler, h *handler) []*handler {
	h.work.spend(1 + len(handlers)/8)
	if slices.Contains(handlers, h) {
		return handlers
	}
	return append(handlers, h)
}
