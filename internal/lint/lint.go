// Package lint advises on the layout of a config when it loads. Each function named check… catches
// one kind of mistake, and site.check lists them.
//
// It only produces messages for the log. No request passes through it, but the guarantees under "Resting on a
// warning" in docs/security.md depend on those messages.
//
// It reads each server's routes (tree.go), expands one site at a time (expand.go), makes up requests for
// it (samples.go) and follows those through the site without running a handler (simulator.go). The checks then
// look at which requests got to which handlers. The one for secrets needs only roots (roots.go). All of
// it has a budget (budget.go), since advice must never be what stops a load.
package lint

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Settings are what the checks need to know of a contember or contember_client handler.
type Settings struct {
	TrustOptions     []string // those that are written
	HasProxies       bool     // they trust some address
	NeedsTrustedPeer bool     // some option does nothing otherwise

	IsEdge     bool     // it is no contember_client
	Keyed      bool     // it adds the backend key
	Seals      bool     // it seals what that mints
	Cookie     bool     // it has sessions cookie
	HasPresets bool     // it sets each option that contember_proxy would preset
	Headers    []string // that it sets for the engine

	HoldsKey func(value string) bool // the backend key is in a value as the config has it; nil unless Keyed
	APIKey   string                  // as the config has it

	SecretFiles []SecretFile
}

// SettingsOf returns nil for a handler that is not ours. Its argument may be unprovisioned.
type SettingsOf func(caddyhttp.MiddlewareHandler) *Settings

// Report is what the operator should be told.
type Report struct {
	Warnings []string
	Notes    []string // nothing is known to be wrong
}

// Check reads a config that is being loaded.
func Check(app *caddyhttp.App, settingsOf SettingsOf) Report {
	c := new(checker)
	var servers []*server
	for _, name := range slices.Sorted(maps.Keys(app.Servers)) {
		c.try(func() { servers = append(servers, readServer(app.Servers[name], settingsOf)) })
	}
	c.try(func() { c.checkSites(servers, newBudget(servers)) })
	// This check has a budget of its own, so that the others take nothing from it.
	c.try(func() { c.checkServedSecrets(servers, newBudget(servers)) })
	c.warnOfUnchecked()
	// One site may be on several servers.
	return Report{withoutRepeats(c.Warnings), withoutRepeats(c.Notes)}
}

// checker collects a Report.
type checker struct {
	Report
	unchecked, uncheckedRoots []string // the sites at which a pass has stopped early
}

// checkSites holds one site's expansion at a time, and checks equal sites once. The
// smallest come first, so that it is the largest which go without if the budget runs out.
func (c *checker) checkSites(servers []*server, work *budget) {
	var sources []siteSource
	for _, server := range servers {
		sources = append(sources, server.sites()...)
	}
	slices.SortStableFunc(sources, func(a, b siteSource) int { return cmp.Compare(a.size, b.size) })

	results := make(map[fingerprint]findings)
	for i, source := range sources {
		var isComplete bool
		c.try(func() {
			key := source.fingerprint()
			found, isKnown := results[key]
			if !isKnown {
				s := newSite(source.server, work, len(sources)-1-i)
				work.allows(func() {
					s.expand(source.routes)
					s.check()
				})
				found = s.findings
				results[key] = found
			}
			isComplete = work.allows(func() { c.add(source.label, found, work) }) && found.isComplete
		})
		if !isComplete {
			c.unchecked = append(c.unchecked, source.server.nameOf(source.label))
		}
	}
}

func (c *checker) add(label string, found findings, work *budget) {
	for _, text := range found.notes {
		c.Notes = append(c.Notes, label+text)
	}
	for _, text := range found.warnings {
		work.spend(costWarning + len(label))
		c.Warnings = append(c.Warnings, label+text)
	}
}

func (c *checker) warnOfUnchecked() {
	if c.unchecked == nil && c.uncheckedRoots == nil {
		return
	}
	names := func(sites []string) string { return cmp.Or(strings.Join(sortedSet(sites), "; "), "none") }
	c.Warnings = append(c.Warnings, "some sites were not checked in full, so warnings about them may be missing. Caddy serves them as usual. "+
		"Validate fewer sites at a time. One that is named even by itself has too many conditions, paths or nested named routes: validate it "+
		"with a part of those left out. Not checked in full for their layout: "+names(c.unchecked)+". For a secret in a root: "+names(c.uncheckedRoots)+".")
}

func withoutRepeats(messages []string) []string { return sortedSet(joinSchemes(sortedSet(messages))) }

// try keeps a fault here, or in a plugin that is being read, from stopping the load. The
// panic's value is not logged, since it may hold a part of the config.
func (c *checker) try(step func()) {
	defer func() {
		if recover() != nil {
			c.Warnings = append(c.Warnings, "the layout check has failed, so its warnings may be incomplete; please report this")
		}
	}()
	step()
}

func sortedSet(items []string) []string { return slices.Compact(slices.Sorted(slices.Values(items))) }

func (s *site) check() {
	checkLogCredentials(s)
	checks := []func(*site){checkSealedFiles, checkErrorRoutes, checkHeaders, checkEarlierHeaders, checkClientIP, checkTrust}
	isSimulated := simulate(s)
	if isSimulated {
		checks = append(checks, checkBypass, checkUnreached, checkShadowed, checkSpelling) // these draw on where no request got to
	}
	for _, check := range checks {
		check(s)
	}
	followsRewrites := simulateRewrites(s) // only now, since the checks above compare the path that was sent with the one that arrives
	checkKey(s)
	hasKeylessShortcut := slices.ContainsFunc(s.handlers, func(h *handler) bool {
		return h.isShortcutProxy() && h.gets(func(r sampleRequest) bool { return r.keyedBy == nil })
	})
	if hasKeylessShortcut {
		s.notes = append(s.notes, "contember_proxy has no api_key, so it only finds the client and replaces the "+
			"client headers. It adds no key and seals no token, and the engine records neither a forwarder nor a private client "+
			"unless the caller's own key is flagged.")
	}
	s.isComplete = isSimulated && followsRewrites
}
