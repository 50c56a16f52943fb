package lint

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"

	"github.com/caddy-contember/caddy-contember/internal/proxies"
)

const useOptions = " If it passes on what a proxy in front says of the client, list that proxy in trusted_proxies, and name its header " +
	"in client_ip_header, user_agent_from or country_from."

// checkHeaders finds what follows an edge, and takes a header that the edge has set for the
// client's own, or changes it. An edit is usually left over from the config before the edge.
func checkHeaders(s *site) {
	edits := func(directive string, h, edge *handler) {
		if names := h.editedHeaders(edge.settings.Headers...); names != "" {
			s.warn(directive + " changes " + names + " after the edge has set it, so the engine " +
				"may get the wrong client or credential. Remove that " + directive + "." + useOptions)
		}
	}
	seen := make(map[[3]*handler]bool)
	for h, r := range s.visits {
		key := [3]*handler{h, r.edge, r.keyedBy}
		if !r.forEngine() || seen[key] {
			continue
		}
		seen[key] = true
		if name := rewrittenInput(h, r); name != "" {
			s.warn("a guard follows contember, so it sees " + name + " as contember has rewritten it" + useShortcut)
		}
		if h.proxy() == nil && !h.dropsCredential { // one that drops the key prepares for another upstream
			edits("request_header", h, r.edge)
		}
	}
	for _, edge := range s.ours {
		for _, h := range engineProxies(edge.next) {
			edits("header_up", h, edge)
		}
		proxyTrusts := slices.ContainsFunc(edge.next, func(h *handler) bool { return h.forwards() && h.proxy().TrustedProxies != nil })
		if proxyTrusts {
			s.warn("trusted_proxies has no effect in a reverse_proxy after contember, so your proxies may be recorded as the clients. Move it into contember.")
		}
	}
}

// checkEarlierHeaders finds edits that come before an edge, and undo its work or mislead it.
func checkEarlierHeaders(s *site) {
	hasOwnHeader := slices.ContainsFunc(s.ours, func(h *handler) bool { return slices.Contains(h.settings.TrustOptions, "client_ip_header") })
	for _, edge := range s.ours {
		for h := range edge.earlier {
			names := h.editedHeaders("Origin", "Sec-Fetch-Site")
			setsClientIP := h.editedHeaders("X-Contember-Client-IP") != "" && h.headerOps().Set != nil
			switch {
			case edge.settings.Cookie && h.allowsCaching():
				s.warn("a header directive runs after the edge has answered, and replaces its Cache-Control: no-store, so a " +
					"cache may give one user's reply to the next. A deletion, >, ?, defer, match or intercept makes a whole block run that late. " +
					"Move the caching headers to a header directive that has none of those.")
			case h.proxy() != nil:
			case edge.settings.Cookie && names != "":
				s.warn("request_header changes " + names + ", by which the edge keeps other origins from the session cookie. " +
					"Remove that request_header, or make it a header_up.")
			case setsClientIP && !hasOwnHeader:
				s.warn("request_header sets X-Contember-Client-IP, which the edge replaces. Remove that request_header." + useOptions)
			}
		}
	}
}

var requestMatchers = []string{"remote_ip", "header", "header_regexp", "expression"}

// The second group is of those that only an edge with the key rewrites.
var rewritten = regexp.MustCompile(`(?i)(?:^|[^\w.-])(remote_ip|X-Forwarded-For|(Authorization|User-Agent))\b`)

// rewrittenInput names what h or its matchers read, if an edge has changed that in r.
// Placeholders are safe, since they read the client's own request, so a name after a dot
// does not count.
func rewrittenInput(h *handler, r sampleRequest) string {
	isKeyed := r.keyedBy != nil
	startsRoute := h == h.route.handlers[0] // the matchers run only before that one
	for _, m := range h.route.match.all() {
		h.work.spend(costLookup)
		if !startsRoute || !slices.Contains(requestMatchers, m.name) {
			continue
		}
		h.work.spend(10 * len(m.condition))
		for _, found := range rewritten.FindAllStringSubmatch(m.condition, -1) {
			needsKey := found[2] != ""
			if isKeyed || !needsKey {
				return found[1]
			}
		}
	}
	authenticates := h.name == "authentication" || h.status() == http.StatusUnauthorized
	if isKeyed && authenticates {
		return "Authorization"
	}
	return ""
}

func (h *handler) headerOps() *headers.HeaderOps { return proxies.RequestEdits(h.module) }

// authorizations returns the values to which h sets Authorization.
func (h *handler) authorizations() []string {
	if ops := h.headerOps(); ops != nil {
		for name, values := range ops.Set {
			if strings.EqualFold(name, "Authorization") {
				return values
			}
		}
	}
	return nil
}

// editedHeaders lists those of names that h changes in any way.
func (h *handler) editedHeaders(names ...string) string {
	if h.headerOps() == nil {
		return ""
	}
	h.work.spend(len(names) * h.cost())
	return strings.Join(filter(names, func(name string) bool { return changesHeader(h.headerOps(), name) }), ", ")
}
