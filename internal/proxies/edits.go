package proxies

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
	"github.com/caddy-contember/caddy-contember/internal/header"
)

// authorizationEdit is a request_header or a header_up after the handler that changes Authorization.
type authorizationEdit struct {
	conditions
	ops   *headers.HeaderOps
	proxy *reverseproxy.Handler // of a header_up
}

func changesAuthorization(handler *headers.Handler) bool {
	return handler != nil && header.Changes(handler.Request, "Authorization")
}

// MayAuthorize reports whether a later edit may give r an Authorization for which such holds.
func (f *Finder) MayAuthorize(r *http.Request, such func(authorization string) bool) bool {
	f.load(r)
	return slices.ContainsFunc(f.edits, func(edit authorizationEdit) bool {
		if !edit.possible(r) || edit.proxy != nil && !slices.Contains(f.reachable(r), edit.proxy) {
			return false
		}
		trial := r.Header.Clone()
		edit.ops.ApplyTo(trial, caddyctx.Replacer(r))
		return such(trial.Get("Authorization"))
	})
}
