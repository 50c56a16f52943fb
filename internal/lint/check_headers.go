package lint

import (
	"maps"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
)

// checkHeaders finds what follows an edge, and takes a header that the edge has set for the
// client's own, or changes it. An edit is usually left over from the config before the edge.
func checkHeaders(s *site) (warnings []string) {
	edits := func(directive string, h, edge *handler) {
		if names := h.editedHeaders(edge.settings.Headers); len(names) > 0 {
			warnings = append(warnings, directive+" changes "+strings.Join(names, ", ")+" after the edge has set it, so the engine "+
				"may get the wrong client or credential. Remove that "+directive+".")
		}
	}
	proxies := make(map[*handler][]*handler) // by edge
	for h, r := range s.visits {
		if !r.forEngine() {
			continue
		}
		if name := rewrittenInput(h, r); name != "" {
			warnings = append(warnings, "a guard follows contember, so it sees "+name+" as contember has rewritten it"+useShortcut)
		}
		if h.forwards() {
			proxies[r.edge] = appendOnce(proxies[r.edge], h)
		} else if h.proxy() == nil && !h.dropsCredential() { // one that drops the key prepares for another upstream
			edits("request_header", h, r.edge)
		}
	}
	for edge, all := range proxies {
		for _, h := range engineProxies(all) {
			edits("header_up", h, edge)
		}
	}
	return warnings
}

var (
	alwaysRewritten  = regexp.MustCompile(`(?i)(?:^|[^\w.-])(remote_ip|X-Forwarded-For)\b`)
	rewrittenWithKey = regexp.MustCompile(`(?i)(?:^|[^\w.-])(Authorization|User-Agent)\b`)
)

// rewrittenInput names what h or its matchers read, if an edge has changed that in r.
// Placeholders are safe, since they read the client's own request, so a name after a dot
// does not count.
func rewrittenInput(h *handler, r sampleRequest) string {
	for _, m := range h.route.match.all() {
		name, _, _ := strings.Cut(m.condition, " ")
		if h != h.route.handlers[0] || !slices.Contains([]string{"remote_ip", "header", "header_regexp", "expression"}, name) {
			continue
		}
		if found := alwaysRewritten.FindStringSubmatch(m.condition); found != nil {
			return found[1]
		}
		if found := rewrittenWithKey.FindStringSubmatch(m.condition); found != nil && r.keyedBy != nil {
			return found[1]
		}
	}
	if r.keyedBy != nil && (h.name == "authentication" || h.status() == http.StatusUnauthorized) {
		return "Authorization"
	}
	return ""
}

// headerOps returns the edits of a request_header, or of a proxy's header_up, or nil.
func (h *handler) headerOps() *headers.HeaderOps {
	module, _ := h.module.(*headers.Handler)
	if h.proxy() != nil {
		module = h.proxy().Headers
	}
	if module == nil {
		return nil
	}
	return module.Request
}

// dropsCredential reports whether h removes or overwrites Authorization.
func (h *handler) dropsCredential() bool {
	ops := h.headerOps()
	return ops != nil && namesHeader(slices.AppendSeq(slices.Clone(ops.Delete), maps.Keys(ops.Set)), "Authorization")
}

// editedHeaders returns those of names that h changes in any way.
func (h *handler) editedHeaders(names []string) []string {
	ops := h.headerOps()
	if ops == nil {
		return nil
	}
	patterns := slices.Concat(ops.Delete, slices.Collect(maps.Keys(ops.Set)), slices.Collect(maps.Keys(ops.Add)), slices.Collect(maps.Keys(ops.Replace)))
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !namesHeader(patterns, name) })
}

func namesHeader(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matches, _ := path.Match(strings.ToLower(pattern), strings.ToLower(name))
		return matches
	})
}
