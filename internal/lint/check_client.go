package lint

import (
	"bytes"
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// checkClientIP finds a reader of client_ip that runs before the client has been found, and
// so does not see the address that the engine records.
func checkClientIP(s *site) {
	edges := filter(s.ours, (*handler).isEdge)
	wrong := wrongAddress(s)
	if len(edges) == 0 || wrong == "" {
		return
	}
	remedy := "Add contember_client at the top of the site, and move the options that name your proxies, trusted_hops too, into it."
	if i := slices.IndexFunc(s.ours, func(h *handler) bool { return !h.isEdge() }); i >= 0 {
		remedy = "Move contember_client out of its block, to the top of the site, and give it no matcher."
		if block := s.ours[i].block(); block == nil || block.route.terminal {
			remedy = "Let contember_client run before it: give it no matcher, and add this as the last order option: order contember_client first"
		}
	}
	lastEdge := edges[len(edges)-1]
	for h, r := range s.visits {
		isTooEarly := r.resolver == nil && h.position <= lastEdge.position
		if isTooEarly && h.clientIPReader != "" {
			s.warn(h.clientIPReader + " reads client_ip before the client has been found, so it sees " + wrong + ". " + remedy)
			return
		}
	}
}

// wrongAddress says what Caddy's own client_ip is, or returns "" if that is the client.
func wrongAddress(s *site) string {
	trusts := s.server.mayTrust
	strict := s.server.TrustedProxiesStrict > 0
	isForwardedFor := func(name string) bool { return strings.EqualFold(name, "X-Forwarded-For") }
	readsForwardedFor := s.server.ClientIPHeaders == nil || slices.ContainsFunc(s.server.ClientIPHeaders, isForwardedFor)
	switch {
	case trusts && strict:
		if slices.ContainsFunc(s.ours, func(h *handler) bool { return h.settings.TrustOptions != nil }) {
			return "an address that is found without the edge's own trust options, which may be a proxy's or a forged one"
		}
	case trusts && readsForwardedFor:
		return "the first entry of X-Forwarded-For, which any client can forge"
	case slices.ContainsFunc(s.ours, func(h *handler) bool { return h.settings.HasProxies }):
		return "the address of your proxy"
	}
	return ""
}

var (
	// As a matcher, a function in an expression, a variable's name or a placeholder.
	clientIPReference = regexp.MustCompile(`(^|[^.\w]|http\.vars\.)client_ip\b`)

	// A deferred header is set after the edge has run, and so is a log field that is not early.
	deferredSetting = regexp.MustCompile(`"deferred":\s*true`)
	earlySetting    = regexp.MustCompile(`"early":\s*true`)
)

// clientIPReader names what reads Caddy's client_ip before h passes a request on, or returns "".
func clientIPReader(h *handler) string {
	switch {
	case h.route.match.any(func(m *matcher) bool { return m.readsClientIP }):
		return "a matcher"
	case h.name == "waf", readsClientIPEarly(h): // waf is Coraza, whose config does not show it
		return "the handler " + h.name
	default:
		return ""
	}
}

func readsClientIPEarly(h *handler) bool {
	if h.isOurs() || !bytes.Contains(h.config, []byte("{http.vars.client_ip}")) {
		return false
	}
	isLateLogField := h.name == "log_append" && !earlySetting.Match(h.config)
	return !isLateLogField && !deferredSetting.Match(h.config)
}

// checkTrust finds trust options that have no effect, or that trust everybody.
func checkTrust(s *site) {
	for _, h := range s.ours {
		hasProxies := s.server.mayTrust
		alwaysAfterClient := true
		for _, r := range h.requests {
			resolver := cmp.Or(r.resolver, h)
			hasProxies = hasProxies || resolver.settings.HasProxies
			isAfterClient := resolver != h && !resolver.isEdge()
			alwaysAfterClient = alwaysAfterClient && isAfterClient
			countsHops := slices.Contains(resolver.settings.TrustOptions, "trusted_hops")
			if s.server.trustsAll && !countsHops {
				s.warn("the server option trusted_proxies trusts every address, so any client can name its own, or with " +
					"trusted_proxies_strict your proxy is recorded for all. List only your proxies there, or if their range is unknown and " +
					"nothing can go around them, set trusted_hops.")
			}
		}
		switch {
		case !h.isReached():
		case alwaysAfterClient && h.settings.TrustOptions != nil:
			s.warn("contember_client has already found the client, so these options of the later handler are unused: " +
				strings.Join(h.settings.TrustOptions, ", ") + ". Move them to contember_client.")
		case h.settings.NeedsTrustedPeer && !hasProxies:
			s.warn("trusted_hops, client_ip_header, user_agent_from and country_from apply only to trusted peers, " +
				"and there are none; list your proxies in trusted_proxies")
		}
	}
}
