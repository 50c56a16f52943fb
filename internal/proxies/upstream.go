package proxies

import (
	"errors"
	"net/http"
	"net/url"
	"slices"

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
	destinations := slices.DeleteFunc(f.dialled(newTrial(r), rewritten), func(d destination) bool { return !keepsPost(d.proxy) })
	if len(destinations) == 0 {
		return nil, errNoProxy
	}

	first := destinations[0]
	for _, d := range destinations {
		// A response route may have rewritten the path after the upstream got it.
		mayBeRewrittenLater := rewritten && len(d.proxy.HandleResponse) > 0
		if mayBeRewrittenLater || d.url.EscapedPath() != first.url.EscapedPath() {
			return nil, errUnknownPath
		}
	}
	address, _ := caddyctx.Replacer(r).GetString("http.reverse_proxy.upstream.address")
	return &Upstream{proxy: pinned(*first.proxy, address), url: url.URL{Path: first.url.Path, RawPath: first.url.RawPath}}, nil
}

// keepsPost reports false for a proxy that changes the method, as forward_auth does. It cannot have sent a sign-in.
func keepsPost(proxy *reverseproxy.Handler) bool {
	return proxy.Rewrite == nil || proxy.Rewrite.Method == "" || proxy.Rewrite.Method == http.MethodPost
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
	// The proxy writes placeholders and variables, and the access log must show the client's request.
	r = r.WithContext(isolate(r, caddyctx.Replacer(r).Get))
	r.URL, r.RequestURI = new(u.url), u.url.RequestURI()
	return u.proxy.ServeHTTP(w, r, nil)
}
