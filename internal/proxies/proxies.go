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
)

// Finder knows the reverse_proxy handlers that follow one handler.
type Finder struct {
	start caddyhttp.MiddlewareHandler

	once sync.Once
	findings
}

// candidate is a proxy that may follow the handler.
type candidate struct {
	conditions
	proxy *reverseproxy.Handler

	sources []BodySource // one for each of its handle_response blocks
}

// conditions say which requests get from the handler to a later place in the routes.
type conditions struct {
	matchers   []caddyhttp.MatcherSets // of the routes on the way
	unless     []caddyhttp.MatcherSets // of the earlier routes in their groups, which would be taken instead
	afterReply bool                    // it also takes a certain reply or error
	replacing  bool                    // it is in an intercept or an error route
	optional   bool                    // a request may pass it by, once it is past the handler or inside the same response route
}

// through returns c with one more route on the way.
func (c conditions) through(matchers caddyhttp.MatcherSets, earlierInGroup []caddyhttp.MatcherSets) conditions {
	c.matchers = append(slices.Clip(c.matchers), matchers)
	c.unless = slices.Concat(c.unless, earlierInGroup)
	c.optional = c.optional || len(matchers) > 0 || len(earlierInGroup) > 0
	return c
}

// After returns the Finder for start, which must be a pointer.
func After(start caddyhttp.MiddlewareHandler) *Finder { return &Finder{start: start} }

// load waits for the first request, since the routes are complete only once the server runs.
func (f *Finder) load(r *http.Request) {
	f.once.Do(func() {
		if server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); server != nil {
			f.findings = searchAfter(f.start, server)
		}
	})
}

// Placed reports whether the handler is in the routes that we can see. A plugin may hold
// others, and then nothing is known of the proxies that follow.
func (f *Finder) Placed(r *http.Request) bool {
	f.load(r)
	return f.lists != nil
}

// MaySetAuthorization reports whether anything after the handler may put another credential into a request.
func (f *Finder) MaySetAuthorization(r *http.Request) bool {
	return !f.Placed(r) || f.setsAuthorization || f.hasPlugin
}

// AllRewrites reports whether ok holds for each URL to which a proxy would rewrite r.
//
// A rewrite inside reverse_proxy works on a private copy of the request, which no other
// handler sees. Under "rewrite /tenant", a client could ask for /content/a/b and get an
// unsealed reply from the Tenant API. So we try such rewrites beforehand.
func (f *Finder) AllRewrites(r *http.Request, ok func(*url.URL) bool) bool {
	f.load(r)
	return !f.hasRewrite || allURLs(f.reachable(newTrial(r)), ok)
}

// AllSent is AllRewrites for a request that has been answered, and so shows what the handlers
// after ours have done to it. rewritten is as for Answered.
func (f *Finder) AllSent(r *http.Request, rewritten bool, ok func(*url.URL) bool) bool {
	f.load(r)
	return !f.hasRewrite || allURLs(f.dialled(newTrial(r), rewritten), ok)
}

func allURLs(destinations []destination, ok func(*url.URL) bool) bool {
	return !slices.ContainsFunc(destinations, func(d destination) bool { return d.proxy.Rewrite != nil && !ok(d.url) })
}

// reachable returns where the request can get to.
func (f *Finder) reachable(t *trial) (destinations []destination) {
	for _, list := range f.lists {
		for _, c := range list {
			may, must := t.match(c.matchers...)
			if !may {
				continue
			}
			destinations = append(destinations, t.destination(c.proxy)) // before other matchers replace its capture groups
			alwaysAnswers := !c.afterReply && len(c.proxy.HandleResponse) == 0
			if must && alwaysAnswers && !t.mayMatchAny(c.unless) {
				break // the request goes no further
			}
		}
	}
	return destinations
}

// dialled returns where a request that has been answered may have gone last.
func (f *Finder) dialled(t *trial, rewritten bool) (destinations []destination) {
	if rewritten {
		for _, c := range slices.Concat(f.lists...) {
			destinations = append(destinations, t.destination(c.proxy))
		}
	} else {
		destinations = f.reachable(t)
	}
	return slices.DeleteFunc(destinations, func(d destination) bool { return !t.mayHaveDialled(d.proxy) })
}
