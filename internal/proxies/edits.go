package proxies

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// authorizationEdit is a request_header or a header_up after the handler that writes Authorization.
type authorizationEdit struct {
	conditions
	ops   *headers.HeaderOps
	proxy *reverseproxy.Handler // of a header_up
}

func writesAuthorization(handler *headers.Handler) bool {
	if handler == nil || handler.Request == nil {
		return false
	}
	ops := handler.Request
	names := slices.Concat(slices.Collect(maps.Keys(ops.Set)), slices.Collect(maps.Keys(ops.Add)), slices.Collect(maps.Keys(ops.Replace)))
	return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, "Authorization") })
}

// MayAuthorize reports whether a later edit may give r an Authorization for which such holds.
func (f *Finder) MayAuthorize(r *http.Request, such func(authorization string) bool) bool {
	f.load(r)
	return slices.ContainsFunc(f.edits, func(edit authorizationEdit) bool {
		if !edit.possible(r) || edit.proxy != nil && !slices.Contains(f.reachable(r), edit.proxy) {
			return false
		}
		trial := r.Header.Clone()
		edit.ops.ApplyTo(trial, replacer(r))
		return such(trial.Get("Authorization"))
	})
}
