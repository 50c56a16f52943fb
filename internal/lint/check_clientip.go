package lint

import (
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

var (
	// As a matcher, a function in an expression, a variable's name or a placeholder.
	clientIPReference = regexp.MustCompile(`(^|[^.\w]|http\.vars\.)client_ip\b`)

	// A deferred header is set after the edge has run, and so is a log field that is not early.
	deferredSetting = regexp.MustCompile(`"deferred":\s*true`)
	earlySetting    = regexp.MustCompile(`"early":\s*true`)
)

// readsClientIP reports whether a handler with this name and JSON config reads Caddy's
// client_ip before it passes a request on.
func readsClientIP(name string, config []byte) bool {
	switch {
	case name == "waf": // Coraza, whose config does not show it
		return true
	case !strings.Contains(string(config), "{http.vars.client_ip}"):
		return false
	case name == "log_append":
		return earlySetting.Match(config)
	default:
		return !deferredSetting.Match(config)
	}
}

func (sets matcherSets) readClientIP() bool {
	return slices.ContainsFunc(sets.all(), func(m *matcher) bool {
		return strings.Contains(m.condition, "client_ip") && clientIPReference.MatchString(m.condition)
	})
}

// clientIPCheck finds a reader of client_ip that runs before the client has been found,
// and so does not see the address that the engine records.
type clientIPCheck struct {
	site   *site
	wrong  string // what such a reader would see; empty if it would see the client
	reader string
}

func newClientIPCheck(server *caddyhttp.Server, site *site) *clientIPCheck {
	c := &clientIPCheck{site: site}
	serverTrusts := serverMayTrust(server)
	switch {
	case site.isErrorRoute: // the site's own routes have usually run
	case serverTrusts && server.TrustedProxiesStrict > 0:
		if slices.ContainsFunc(site.handlers, func(h *handler) bool { return h.trust != nil && h.trust.Options != nil }) {
			c.wrong = "an address that is found without the edge's own trust options, which may be a proxy's or a forged one"
		}
	case serverTrusts && (server.ClientIPHeaders == nil || slices.ContainsFunc(server.ClientIPHeaders, isForwardedFor)):
		c.wrong = "the first entry of X-Forwarded-For, which any client can forge"
	case slices.ContainsFunc(site.handlers, func(h *handler) bool { return h.trust != nil && h.trust.HasProxies }):
		c.wrong = "the address of your proxy"
	}
	return c
}

func isForwardedFor(name string) bool { return strings.EqualFold(name, "X-Forwarded-For") }

func (c *clientIPCheck) arrive(h *handler, r sampleRequest) {
	lastEdge := c.site.edges[len(c.site.edges)-1]
	switch {
	case c.wrong == "" || c.reader != "" || r.resolver != nil || h.position > lastEdge.position:
	case h.route.match.readClientIP():
		c.reader = "a matcher"
	case h.readsClientIP:
		c.reader = "the handler " + h.name
	}
}

func (c *clientIPCheck) warnings() []string {
	if c.reader == "" {
		return nil
	}
	remedy := "Add contember_client at the top of the site, and move the options that name your proxies, trusted_hops too, into it."
	if i := slices.IndexFunc(c.site.handlers, func(h *handler) bool { return h.trust != nil && h.edge == nil }); i >= 0 {
		remedy = "Move contember_client out of its block, to the top of the site, and give it no matcher."
		if block := c.site.handlers[i].route.list.parent; block == nil || block.route.terminal {
			remedy = "Let contember_client run before it: give it no matcher, and add this as the last order option: order contember_client first"
		}
	}
	return []string{c.reader + " reads client_ip before the client has been found, so it sees " + c.wrong + ". " + remedy}
}
