package lint

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"

	"github.com/caddy-contember/caddy-contember/internal/session"
)

// allowsCaching reports whether h edits a reply after the handlers that follow it, and so that caches
// may store it. late says that h is inside an intercept.
func (h *handler) allowsCaching(late bool) bool {
	if module, ok := h.module.(*headers.Handler); ok && module.Response != nil {
		isDeferred := module.Response.Deferred || module.Response.Require != nil
		return (late || isDeferred) && undoesPrivate(module.Response)
	}
	return h.name == "intercept" && slices.ContainsFunc(h.lists, func(list *routeList) bool {
		return slices.ContainsFunc(allHandlers(list.routes...), func(inner *handler) bool { return inner.allowsCaching(true) })
	})
}

// undoesPrivate reports whether caches could store a reply if edit ran after session.MarkPrivate.
func undoesPrivate(edit *headers.RespHeaderOps) bool {
	reply := http.Header{"Content-Type": {"application/json"}}
	session.MarkPrivate(reply)
	if edit.Require == nil || edit.Require.Match(http.StatusOK, reply) {
		edit.ApplyTo(reply, caddy.NewEmptyReplacer())
	}
	for name, lines := range reply {
		value := strings.Join(lines, ",")
		expired := strings.HasSuffix(name, "Expires") && (value == "0" || value == "-1")
		instructsCaches := name == "Cache-Control" || session.IsCacheOverride(name)
		forbidsStoring := expired || strings.Contains(value, "no-store")
		if instructsCaches && !forbidsStoring {
			return true
		}
	}
	return reply["Cache-Control"] == nil
}
