// Package lint advises on the layout of a config when it loads. Each function named check… catches
// one kind of mistake, and checkSite lists them.
//
// It only produces messages for the log. No request passes through it, so a security review can skip it.
//
// It reads each site's routes (tree.go), makes up requests for them (samples.go) and
// follows those through the site without running a handler (simulator.go). The checks then
// look at which requests got to which handlers. The one for secrets needs only roots (roots.go).
package lint

import (
	"maps"
	"slices"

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
func Check(app *caddyhttp.App, settingsOf SettingsOf) (report Report) {
	secrets := make(map[SecretFile]bool)
	routes := make(map[*caddyhttp.Server][]*route)
	for _, server := range app.Servers {
		report.try(func() {
			routes[server] = readServer(server, settingsOf)
			for _, site := range sitesOf(server, routes[server]) {
				site.addSecretFiles(secrets)
				report.try(func() { report.checkSite(site) })
			}
		})
	}
	if len(secrets) > 0 {
		report.try(func() {
			folders := findSecretFolders(slices.Collect(maps.Keys(secrets)))
			for server, routes := range routes {
				report.checkServedSecrets(server, routes, folders)
			}
		})
	}
	// One site may be on several servers.
	return Report{withoutRepeats(report.Warnings), withoutRepeats(report.Notes)}
}

func withoutRepeats(messages []string) []string { return sortedSet(joinSchemes(sortedSet(messages))) }

// try keeps a fault here, or in a plugin that is being read, from stopping the load. The
// panic's value is not logged, since it may hold a part of the config.
func (report *Report) try(step func()) {
	defer func() {
		if recover() != nil {
			report.Warnings = append(report.Warnings, "the layout check has failed, so its warnings may be incomplete; please report this")
		}
	}()
	step()
}

func sortedSet(items []string) []string { return slices.Compact(slices.Sorted(slices.Values(items))) }

func (report *Report) checkSite(s *site) {
	s.warn = func(text string) { report.Warnings = append(report.Warnings, s.label+text) }
	checkLogCredentials(s)
	checks := []func(*site){checkSealedFiles, checkErrorRoutes, checkHeaders, checkEarlierHeaders, checkClientIP, checkTrust}
	if simulate(s) {
		checks = append(checks, checkBypass, checkUnreached, checkShadowed, checkSpelling) // these draw on where no request got to
	} else {
		report.Notes = append(report.Notes, s.label+"the site has too many branches for its layout to be checked in full")
	}
	for _, check := range checks {
		check(s)
	}
	simulateRewrites(s) // only now, since the checks above compare the path that was sent with the one that arrives
	checkKey(s)
	hasKeylessShortcut := slices.ContainsFunc(s.handlers, func(h *handler) bool {
		return h.isShortcutProxy() && h.gets(func(r sampleRequest) bool { return r.keyedBy == nil })
	})
	if hasKeylessShortcut {
		report.Notes = append(report.Notes, s.label+"contember_proxy has no api_key, so it only finds the client and replaces the "+
			"client headers. It adds no key and seals no token, and the engine records neither a forwarder nor a private client "+
			"unless the caller's own key is flagged.")
	}
}
