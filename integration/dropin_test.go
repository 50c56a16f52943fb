package integration

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// exceptions are the differences that the manual names, and that get no warning. Each
// returns the site without its cause.
var exceptions = []struct {
	name  string
	avoid func(generatedSite) generatedSite
}{
	{"a named route runs as it is written", func(site generatedSite) generatedSite {
		site.asWritten = true
		return site
	}},
	{"a rewrite is no longer joined to its proxy", func(site generatedSite) generatedSite {
		site.unjoined = true
		return site
	}},
	{"flag_sessions uses up the body behind forward_auth", func(site generatedSite) generatedSite {
		_, errorRoutes, _ := strings.Cut(site.text, "handle_errors")
		if strings.Contains(site.text, "GATE") && strings.Contains(errorRoutes, "reverse_proxy") {
			site.options = WithKey
		}
		return site
	}},
}

// Caddy drops all but the first directive of a named route that has no matcher, unless one
// of ours is among them. For the control alone, this gives a matcher to each that has the
// placeholder under test at its top level.
func namedRoutesAsWritten(site generatedSite, placeholder string) generatedSite {
	if !site.asWritten {
		return site
	}
	parts := strings.Split(site.text, "\n&(")
	for i, route := range parts[1:] {
		var depth int
		for line := range strings.Lines(route) {
			if depth == 1 && strings.HasPrefix(line, placeholder) {
				parts[i+1] = strings.Replace(route, "\n", "\nvars /never a b\n", 1)
			}
			depth += strings.Count(line, "{") - strings.Count(line, "}")
		}
	}
	site.text = strings.Join(parts, "\n&(")
	return site
}

// unjoin takes a part of a JSON config. Caddy joins neighbouring directives with equal
// matchers, and then matches only once. This undoes that behind each handler that rewrites.
func unjoin(config any) {
	switch config := config.(type) {
	case []any:
		for _, item := range config {
			unjoin(item)
		}
	case map[string]any:
		for _, value := range config {
			unjoin(value)
		}
		routes, _ := config["routes"].([]any)
		for i := 0; i < len(routes); i++ {
			route := routes[i].(map[string]any)
			handlers, _ := route["handle"].([]any)
			end := 1 + slices.IndexFunc(handlers, func(handler any) bool {
				text, _ := json.Marshal(handler)
				return strings.Contains(string(text), `"handler":"rewrite"`) || strings.Contains(string(text), `"handler":"invoke"`)
			})
			if end > 0 && end < len(handlers) && route["group"] == nil {
				rest := maps.Clone(route)
				route["handle"], rest["handle"] = handlers[:end], handlers[end:]
				routes = slices.Insert(routes, i+1, any(rest))
				config["routes"] = routes
			}
		}
	}
}

// mayDiffer reports whether a request may end otherwise than it did with the control.
type mayDiffer func(site generatedSite, got *trial, control, actual outcome) bool

// compare fails unless each request ends the same way in two forms of a site, which differ in
// a placeholder. It returns the two trials, and the last exception that was needed.
func (c *comparison) compare(seed uint64, placeholder string, before, after form, excused mayDiffer) (control, got *trial, exception string) {
	site := generateSite(seed)
	for tried := 0; ; tried++ {
		control, got = c.run(namedRoutesAsWritten(site, placeholder), before), c.run(site, after)
		if got.leakedTo != nil {
			c.T.Fatalf("seed %d: %s got the backend key\n%s", seed, got.leakedTo[0], site)
		}
		differs := -1
		for i, want := range control.outcomes {
			if got.outcomes[i] != want && !excused(site, got, want, got.outcomes[i]) {
				differs = i
			}
		}
		if differs < 0 {
			return control, got, exception
		}
		if tried == len(exceptions) {
			c.T.Fatalf("seed %d: before: %v\nafter: %v\nwith the warnings %q\n%s", seed, control.outcomes[differs], got.outcomes[differs], got.warnings, site)
		}
		site, exception = exceptions[tried].avoid(site), exceptions[tried].name
	}
}

// isNamed reports whether a warning names what the control did with a request.
func isNamed(site generatedSite, got *trial, control, actual outcome) bool {
	lostGuard := got.warned("engine's requests skip that guard")
	lostProxy := func(address string) bool {
		return got.warned("no request gets to "+address) || got.warned("some requests for "+address)
	}
	address, _, _ := strings.Cut(control.reached, "/")
	switch {
	case strings.Contains(actual.body, "The edge withheld"), SealedPattern.MatchString(actual.body): // no warning is about a body
		return false
	case got.warned("moves reverse_proxy forwards"):
		return true
	case strings.Contains(site.text, "handle_errors"), strings.Contains(site.text, "intercept"): // these turn a refusal into any other outcome
		return lostGuard || lostProxy(address)
	case address != "":
		return lostProxy(address)
	default:
		return lostGuard
	}
}

// Each sample request must end as it does with reverse_proxy, unless the load or the manual
// has named the difference, and no other upstream may ever see the key.
func TestGeneratedContemberProxyStandsInForReverseProxy(t *testing.T) {
	c := newComparison(t)
	var same, named, warnedInVain, sealed, own int
	excepted := make(map[string]int)
	for seed := range uint64(*generatedSites) {
		control, got, exception := c.compare(seed, "PROXY", withReverseProxy, withShortcut, isNamed)
		if sealed += got.sealed; got.bypassed {
			t.Fatalf("seed %d: a request passed no edge", seed)
		}
		own += control.countOwnBodies()
		if exception != "" {
			excepted[exception]++
		} else if !slices.Equal(got.outcomes, control.outcomes) {
			named++
		} else if same++; got.warned("engine's requests skip that guard") || got.warned("some requests for") {
			warnedInVain++
		}
	}
	t.Logf("%d sites behaved the same (%d despite a warning), and %d differed as the load said; exceptions: %v; %d tokens were sealed, "+
		"and %d bodies came from response routes", same, warnedInVain, named, excepted, sealed, own)
	// Warnings on every site would excuse anything.
	if same < 4*named || named == 0 || warnedInVain > same/3 || min(sealed, own) < *generatedSites {
		t.Error("the sites prove too little")
	}
}

func TestGeneratedSitesLoseNothingToContemberClient(t *testing.T) {
	c := newComparison(t)
	var withOne int
	for seed := range uint64(*generatedSites) {
		if strings.Contains(generateSite(seed).text, "CLIENT") {
			withOne++
			c.compare(seed, "CLIENT", withShortcut, withClientHandler, func(generatedSite, *trial, outcome, outcome) bool { return false })
		}
	}
	if t.Logf("%d sites had contember_client", withOne); withOne < *generatedSites/3 {
		t.Error("the sites prove too little")
	}
}

// leakWarnings are those that can be about an upstream which gets the key.
func (c *comparison) leakWarnings(address string) [][]string {
	warnings := [][]string{
		{"backend key goes to", address},
		{"contember serves " + address},
		{"a proxy is unused", "an earlier one, to " + address},
		{"a proxy is unused", " or to " + address},
	}
	if address == c.names.Replace("GATE") { // it takes no requests, but may be all that gets the key
		warnings = append(warnings, []string{"no request gets to " + c.Upstream.Listener.Addr().String()})
	}
	return warnings
}

// bypassWarnings are those that can be about a request which gets to the engine around the edge.
func bypassWarnings(engine string) [][]string {
	return [][]string{{"requests get to", engine, "without passing contember"}, {"no reverse_proxy follows"}}
}

// The two directives can be laid out wrongly, and then the load must say so.
func TestGeneratedFaultsOfTheTwoDirectivesAreNamed(t *testing.T) {
	c := newComparison(t)
	var leaks, bypasses, sealed, content int
	for seed := range uint64(*generatedSites) {
		site := generateSite(seed)
		got := c.run(site, withTwoDirectives)
		for _, address := range got.leakedTo {
			if !slices.ContainsFunc(c.leakWarnings(address), got.hasWarning) {
				t.Fatalf("seed %d: %s got the backend key, with the warnings %q\n%s", seed, address, got.warnings, site)
			}
		}
		if got.bypassed && !slices.ContainsFunc(bypassWarnings(c.Upstream.Listener.Addr().String()), got.hasWarning) {
			t.Fatalf("seed %d: a request passed no edge, with the warnings %q\n%s", seed, got.warnings, site)
		}
		leaks += min(len(got.leakedTo), 1)
		sealed += got.sealed
		content += got.content
		if got.bypassed {
			bypasses++
		}
	}
	t.Logf("%d sites leaked the key, and %d had a way around the edge; %d tokens were sealed, and %d hashes in content were not",
		leaks, bypasses, sealed, content)
	if min(leaks, sealed, content) == 0 {
		t.Error("the sites prove too little")
	}
}
