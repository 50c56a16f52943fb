package lint

import (
	"crypto/sha256"
	"fmt"
	"hash"
)

// fingerprint is the same for two sites only if they get the same findings. It leaves out what tells
// such sites apart: their hosts, the names of their groups, and the settings of handlers that matter to no check.
type fingerprint struct {
	server *server
	routes [sha256.Size]byte
}

type fingerprinter struct {
	hash    hash.Hash
	shared  map[string]bool // as in server
	numbers map[string]int  // stand for names, in the order of their first use
}

func (s siteSource) fingerprint() fingerprint {
	f := &fingerprinter{hash: sha256.New(), shared: s.server.sharedNames, numbers: make(map[string]int)}
	f.routes(s.routes)
	return fingerprint{s.server, [sha256.Size]byte(f.hash.Sum(nil))}
}

// findSharedNames returns the groups and hosts in named routes, to which a site's own could be equal. Those count by name.
func (s *server) findSharedNames() map[string]bool {
	names := make(map[string]bool)
	for _, r := range allRoutes(s.namedRoutes()) {
		names[r.group] = true
		for _, m := range r.match.all() {
			names[m.condition] = true
			for _, value := range m.values {
				names[value] = true
			}
		}
	}
	return names
}

func (f *fingerprinter) write(values ...any) { fmt.Fprintf(f.hash, "%#v", values) }

func (f *fingerprinter) name(name string) any {
	if name == "" || f.shared[name] {
		return name
	}
	if f.numbers[name] == 0 {
		f.numbers[name] = len(f.numbers) + 1
	}
	return f.numbers[name]
}

func (f *fingerprinter) routes(routes []*route) {
	f.write(len(routes))
	for _, r := range routes {
		f.write(f.name(r.group), r.terminal, r.inErrors, len(r.handlers))
		f.matchers(r.match)
		for _, h := range r.handlers {
			f.handler(h)
		}
	}
}

func (f *fingerprinter) matchers(sets matcherSets) {
	f.write(len(sets))
	for _, set := range sets {
		f.write(len(set))
		for _, m := range set {
			f.matcher(m)
		}
	}
}

// matcher leaves of a list of hosts only which other lists it equals or overlaps.
func (f *fingerprinter) matcher(m *matcher) {
	if m.name != "host" {
		f.write(m.paths, m.condition)
		f.matchers(m.not)
		return
	}
	f.write(f.name(m.condition), m.attribute, m.readsClientIP, len(m.values))
	for _, host := range m.values {
		f.write(f.name(host))
	}
}

func (f *fingerprinter) handler(h *handler) {
	f.write(h.name, h.upstreams, h.status(), h.aborts(), h.answers, h.clientIPReader, len(h.lists))
	isRead := h.name == "invoke" || h.name == "rewrite" || h.name == "intercept" || h.undoesPrivate || h.matters()
	if isRead && h.name != "static_response" { // no check reads a fixed reply's Location or body
		f.write(string(h.config))
	}
	for _, list := range h.lists {
		f.routes(list.routes)
	}
}
