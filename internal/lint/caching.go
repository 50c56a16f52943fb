package lint

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"

	"github.com/caddy-contember/caddy-contember/internal/session"
)

// allowsCaching reports whether h edits a reply after the handlers that follow it, and so that caches may store it.
func (h *handler) allowsCaching() bool {
	if h.undoesPrivate {
		edit := h.module.(*headers.Handler).Response
		return edit.Deferred || edit.Require != nil
	}
	return h.name == "intercept" && slices.ContainsFunc(h.lists, func(list *routeList) bool {
		all := allHandlers(list.routes...)
		h.work.spend(len(all))
		return slices.ContainsFunc(all, func(inner *handler) bool { return inner.undoesPrivate })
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
