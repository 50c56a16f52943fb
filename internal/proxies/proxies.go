// Package proxies finds the reverse_proxy handlers that follow a handler in Caddy's
// routes. Sealing depends on it.
package proxies

import (
	"net/http"
	"net/url"
	"slices"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// Finder knows the reverse_proxy handlers that follow a handler.
//
// A rewrite inside reverse_proxy works on a private copy of the request, which
// no other handler sees. Under "rewrite /tenant", a client could ask for
// /content/a/b and get an unsealed reply from the Tenant API. So we look such
// rewrites up in the server's routes and try them beforehand.
type Finder struct {
	start caddyhttp.MiddlewareHandler
	once  sync.Once
	// One list for each place of start, which has several in a named route. Each is
	// in route order, up to the last proxy that rewrites.
	lists [][]candidate
}

type candidate struct {
	when  []caddyhttp.MatcherSets // of the routes between the handler and the proxy
	proxy *reverseproxy.Handler
}

// After returns the proxies that follow start, which must be a pointer.
func After(start caddyhttp.MiddlewareHandler) *Finder { return &Finder{start: start} }

// AllRewrites reports whether ok holds for each URL to which a proxy would
// rewrite r.
func (f *Finder) AllRewrites(r *http.Request, ok func(*url.URL) bool) bool {
	// The routes are complete only once the server runs.
	f.once.Do(func() {
		if server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); server != nil {
			f.lists = proxiesAfter(f.start, server)
		}
	})
	for _, list := range f.lists {
		if !allRewrites(list, r, ok) {
			return false
		}
	}
	return true
}

func allRewrites(list []candidate, r *http.Request, ok func(*url.URL) bool) bool {
	for _, c := range list {
		if slices.ContainsFunc(c.when, func(sets caddyhttp.MatcherSets) bool {
			match, err := sets.AnyMatchWithError(r)
			return err == nil && !match
		}) {
			continue
		}
		if rewrite := c.proxy.Rewrite; rewrite != nil {
			trial := r.Clone(r.Context())
			if rewrite.Rewrite(trial, r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)); !ok(trial.URL) {
				return false
			}
		}
		if len(c.proxy.HandleResponse) == 0 {
			break // the request goes no further
		}
	}
	return true
}
