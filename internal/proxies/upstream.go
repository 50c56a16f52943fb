package proxies

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
)

var (
	errNoProxy     = errors.New("the reply did not come from a reverse_proxy that takes POST requests")
	errUnknownPath = errors.New("rewrites leave it open which path the upstream got")
)

// Upstream is the address and the path that have answered a request.
type Upstream struct {
	proxy reverseproxy.Handler
	url   url.URL
}

// Answered returns the upstream that has just answered r. rewritten says that a handler
// after ours has changed the path, so that r no longer shows which routes it matched.
//
// To send a second request through the routes again would not do: they may rewrite it
// twice, or lead it to another upstream because of its method or its headers.
func (f *Finder) Answered(r *http.Request, rewritten bool) (*Upstream, error) {
	f.load(r)
	var proxies []*reverseproxy.Handler
	if rewritten {
		for _, c := range slices.Concat(f.lists...) {
			proxies = append(proxies, c.proxy)
		}
	} else {
		proxies = f.reachable(r)
	}
	hostPort, _ := caddyctx.Replacer(r).GetString("http.reverse_proxy.upstream.hostport")
	proxies = slices.DeleteFunc(proxies, func(proxy *reverseproxy.Handler) bool { return !mayDial(proxy, r, hostPort) })
	if len(proxies) == 0 {
		return nil, errNoProxy
	}

	sent := upstreamURL(proxies[0], r)
	for _, proxy := range proxies {
		// A response route may have rewritten the path after the upstream got it.
		if upstreamURL(proxy, r).EscapedPath() != sent.EscapedPath() || rewritten && len(proxy.HandleResponse) > 0 {
			return nil, errUnknownPath
		}
	}
	address, _ := caddyctx.Replacer(r).GetString("http.reverse_proxy.upstream.address")
	return &Upstream{proxy: pinned(*proxies[0], address), url: url.URL{Path: sent.Path, RawPath: sent.RawPath}}, nil
}

// mayDial reports whether proxy could have sent r to an address. A proxy that changes
// the method, as forward_auth does, cannot have sent a sign-in.
func mayDial(proxy *reverseproxy.Handler, r *http.Request, hostPort string) bool {
	if hostPort == "" || proxy.Rewrite != nil && proxy.Rewrite.Method != "" && proxy.Rewrite.Method != http.MethodPost {
		return false
	}
	return proxy.DynamicUpstreams != nil || slices.ContainsFunc(proxy.Upstreams, func(upstream *reverseproxy.Upstream) bool {
		address, err := caddy.ParseNetworkAddress(caddyctx.Replacer(r).ReplaceAll(upstream.Dial, ""))
		return err == nil && address.JoinHostPort(0) == hostPort
	})
}

// pinned returns a proxy that makes one attempt at one address. It keeps the connections
// and the header_up lines. It takes no turn of the load balancer, and does not count
// towards the upstream's health.
func pinned(proxy reverseproxy.Handler, address string) reverseproxy.Handler {
	proxy.Upstreams = reverseproxy.UpstreamPool{{Dial: address, Host: new(reverseproxy.Host)}}
	proxy.LoadBalancing = &reverseproxy.LoadBalancing{SelectionPolicy: reverseproxy.FirstSelection{}}
	proxy.DynamicUpstreams, proxy.HealthChecks, proxy.Rewrite, proxy.HandleResponse, proxy.RequestBuffers = nil, nil, nil, nil, 0
	return proxy
}

// Send sends r to the upstream's path, with no query string. The context of r must come
// from the request that was answered.
func (u *Upstream) Send(w http.ResponseWriter, r *http.Request) error {
	// The proxy writes to both of these, and the access log must show the client's request.
	placeholders := caddy.NewEmptyReplacer()
	placeholders.Map(caddyctx.Replacer(r).Get)
	ctx := context.WithValue(r.Context(), caddy.ReplacerCtxKey, placeholders)
	ctx = context.WithValue(ctx, caddyhttp.VarsCtxKey, maps.Clone(caddyctx.Vars(r)))

	r = r.WithContext(ctx)
	r.URL, r.RequestURI = new(u.url), u.url.RequestURI()
	return u.proxy.ServeHTTP(w, r, nil)
}
