package proxies

import (
	"context"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
)

// trial is a copy of a request on which matchers and rewrites can run out of turn. They write
// placeholders and variables and may read the body, and the real request must show none of that.
type trial struct {
	request *http.Request
	guessed bool // the last matcher asked for something that the copy lacks
}

func newTrial(r *http.Request) *trial {
	t := new(trial)
	placeholders := func(name string) (any, bool) {
		switch name {
		// Reading these uses up the real body, or adds a variable and a log field.
		case "http.request.body", "http.request.body_base64", "http.request.uuid":
			t.guessed = true
			return "", true
		default:
			return caddyctx.Replacer(r).Get(name)
		}
	}
	t.request = r.Clone(isolate(r, placeholders))
	t.request.Body = io.NopCloser(t)
	return t
}

// isolate returns the context of r with variables and placeholders of its own, which start as those of r.
func isolate(r *http.Request, placeholders caddy.ReplacerFunc) context.Context {
	replacer := caddy.NewEmptyReplacer()
	replacer.Map(placeholders)
	ctx := context.WithValue(r.Context(), caddy.ReplacerCtxKey, replacer)
	return context.WithValue(ctx, caddyhttp.VarsCtxKey, maps.Clone(caddyctx.Vars(r)))
}

// Read stands in for the body.
func (t *trial) Read([]byte) (int, error) {
	t.guessed = true
	return 0, io.EOF
}

// match reports whether each of the routes' matchers may hold for the real request, and whether each must.
func (t *trial) match(routes ...caddyhttp.MatcherSets) (may, must bool) {
	must = true
	for _, sets := range routes {
		t.guessed = false
		matches, err := sets.AnyMatchWithError(t.request)
		switch {
		case t.guessed, err != nil:
			must = false
		case !matches:
			return false, false
		}
	}
	return true, must
}

func (t *trial) mayMatchAny(routes []caddyhttp.MatcherSets) bool {
	return slices.ContainsFunc(routes, func(sets caddyhttp.MatcherSets) bool {
		may, _ := t.match(sets)
		return may
	})
}

// destination is a proxy, and the URL that it would send.
type destination struct {
	proxy *reverseproxy.Handler
	url   *url.URL
}

func (t *trial) destination(proxy *reverseproxy.Handler) destination {
	if proxy.Rewrite == nil {
		return destination{proxy, t.request.URL}
	}
	rewritten := t.request.Clone(t.request.Context())
	proxy.Rewrite.Rewrite(rewritten, caddyctx.Replacer(rewritten))
	return destination{proxy, rewritten.URL}
}

// mayHaveDialled reports whether proxy has the address to which the request went last.
func (t *trial) mayHaveDialled(proxy *reverseproxy.Handler) bool {
	replacer := caddyctx.Replacer(t.request)
	hostPort, _ := replacer.GetString("http.reverse_proxy.upstream.hostport")
	if hostPort == "" {
		return false
	}
	return proxy.DynamicUpstreams != nil || slices.ContainsFunc(proxy.Upstreams, func(upstream *reverseproxy.Upstream) bool {
		address, err := caddy.ParseNetworkAddress(replacer.ReplaceAll(upstream.Dial, ""))
		return err == nil && address.JoinHostPort(0) == hostPort
	})
}
