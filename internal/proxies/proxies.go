// Package proxies finds the reverse_proxy handlers that follow a handler in Caddy's
// routes. Sealing depends on it.
package proxies

import (
	"net/http"
	"net/url"
	"slices"
	"sync"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
)

// Finder knows the reverse_proxy handlers that follow one handler.
type Finder struct {
	start caddyhttp.MiddlewareHandler

	once sync.Once
	findings
	rewrites bool // one of the proxies has a rewrite
}

// BodySource says whose body a reply can have, once an upstream has answered.
type BodySource uint8

// The sources. Each includes those before it.
const (
	LastUpstream  BodySource = iota
	ResponseRoute            // a handle_response or an error route may write one of its own
	AnyUpstream              // an intercept may ask a second upstream, and sends the first one's body if that gives none
)

// candidate is a proxy that may follow the handler.
type candidate struct {
	conditions
	proxy *reverseproxy.Handler
}

// conditions say which requests get from the handler to a later place in the routes.
type conditions struct {
	matchers   []caddyhttp.MatcherSets // of the routes on the way
	unless     []caddyhttp.MatcherSets // of the earlier routes in their groups, which would be taken instead
	afterReply bool                    // it also takes a certain reply or error
}

// possible reports whether r can get there. A matcher that fails counts as a match.
func (c conditions) possible(r *http.Request) bool {
	return !slices.ContainsFunc(c.matchers, func(sets caddyhttp.MatcherSets) bool { return !mayMatch(sets, r) })
}

// certain reports whether r must get there, given that it can.
func (c conditions) certain(r *http.Request) bool {
	return !c.afterReply && !slices.ContainsFunc(c.unless, func(sets caddyhttp.MatcherSets) bool { return mayMatch(sets, r) })
}

func mayMatch(sets caddyhttp.MatcherSets, r *http.Request) bool {
	match, err := sets.AnyMatchWithError(r)
	return match || err != nil
}

// After returns the Finder for start, which must be a pointer.
func After(start caddyhttp.MiddlewareHandler) *Finder { return &Finder{start: start} }

// load waits for the first request, since the routes are complete only once the server runs.
func (f *Finder) load(r *http.Request) {
	f.once.Do(func() {
		if server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); server != nil {
			f.findings = searchAfter(f.start, server)
		}
		f.rewrites = slices.ContainsFunc(slices.Concat(f.lists...), func(c candidate) bool { return c.proxy.Rewrite != nil })
	})
}

// Placed reports whether the handler is in the routes that we can see. A plugin may hold
// others, and then nothing is known of the proxies that follow.
func (f *Finder) Placed(r *http.Request) bool {
	f.load(r)
	return f.lists != nil
}

// BodySource returns what the routes after the handler allow.
func (f *Finder) BodySource(r *http.Request) BodySource {
	if !f.Placed(r) {
		return ResponseRoute
	}
	return f.source
}

// AllRewrites reports whether ok holds for each URL to which a proxy would rewrite r.
//
// A rewrite inside reverse_proxy works on a private copy of the request, which no other
// handler sees. Under "rewrite /tenant", a client could ask for /content/a/b and get an
// unsealed reply from the Tenant API. So we try such rewrites beforehand.
func (f *Finder) AllRewrites(r *http.Request, ok func(*url.URL) bool) bool {
	f.load(r)
	return !f.rewrites || !slices.ContainsFunc(f.reachable(r), func(proxy *reverseproxy.Handler) bool {
		return proxy.Rewrite != nil && !ok(upstreamURL(proxy, r))
	})
}

// reachable returns the proxies that r can get to.
func (f *Finder) reachable(r *http.Request) (proxies []*reverseproxy.Handler) {
	for _, list := range f.lists {
		for _, c := range list {
			if !c.possible(r) {
				continue
			}
			if proxies = append(proxies, c.proxy); c.certain(r) && len(c.proxy.HandleResponse) == 0 {
				break // the request goes no further
			}
		}
	}
	return proxies
}

// upstreamURL returns the URL that proxy sends for r.
func upstreamURL(proxy *reverseproxy.Handler, r *http.Request) *url.URL {
	if proxy.Rewrite == nil {
		return r.URL
	}
	trial := r.Clone(r.Context())
	proxy.Rewrite.Rewrite(trial, caddyctx.Replacer(r))
	return trial.URL
}
