package proxies

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
)

// ErrNoProxy says that there is no Upstream for a reply.
var ErrNoProxy = errors.New("the reply did not come from one reverse_proxy that the edge can watch, and that takes POST requests")

// Upstream is the address and the path that have answered a request.
//
// To send a second request through the routes again would not do: they may rewrite it
// twice, or lead it to another upstream because of its method or its headers.
type Upstream struct {
	proxy reverseproxy.Handler
	url   url.URL
}

// Upstream returns where the attempt went, given the address that the proxy had chosen.
func (a Attempt) Upstream(address string) (*Upstream, error) {
	if a.Proxy == nil || !keepsPost(a.Proxy) || !mayDial(a.Proxy, address) {
		return nil, ErrNoProxy
	}
	return &Upstream{proxy: pinned(*a.Proxy, address), url: url.URL{Path: a.Request.URL.Path, RawPath: a.Request.URL.RawPath}}, nil
}

// keepsPost reports false for a proxy that changes the method, as forward_auth does. It cannot have sent a sign-in.
func keepsPost(proxy *reverseproxy.Handler) bool {
	return proxy.Rewrite == nil || proxy.Rewrite.Method == "" || proxy.Rewrite.Method == http.MethodPost
}

// mayDial reports false for an address that is none of the proxy's own. It comes from a placeholder,
// and if that were left over from a gate, the gate would get a raw token.
func mayDial(proxy *reverseproxy.Handler, address string) bool {
	dialed, err := caddy.ParseNetworkAddress(address)
	if address == "" || err != nil {
		return false
	}
	return proxy.DynamicUpstreams != nil || slices.ContainsFunc(proxy.Upstreams, func(upstream *reverseproxy.Upstream) bool {
		own, _ := caddy.ParseNetworkAddress(upstream.Dial)
		return own == dialed || strings.Contains(upstream.Dial, "{")
	})
}

// pinned returns a proxy that makes one attempt at one address. It keeps the connections
// and the header_up lines, but not those of header_down. It takes no turn of the load balancer,
// does not count towards the upstream's health, and is not watched.
func pinned(proxy reverseproxy.Handler, address string) reverseproxy.Handler {
	proxy.Upstreams = reverseproxy.UpstreamPool{{Dial: address, Host: new(reverseproxy.Host)}}
	proxy.LoadBalancing = &reverseproxy.LoadBalancing{SelectionPolicy: reverseproxy.FirstSelection{}}
	proxy.DynamicUpstreams, proxy.HealthChecks, proxy.Rewrite, proxy.HandleResponse, proxy.RequestBuffers = nil, nil, nil, nil, 0
	if proxy.Headers != nil {
		proxy.Headers = &headers.Handler{Request: proxy.Headers.Request}
	}
	return proxy
}

// Send sends r to the upstream's path, with no query string. The context of r must come
// from the request that was answered. edit gets the headers after the proxy's own edits.
func (u *Upstream) Send(w http.ResponseWriter, r *http.Request, edit func(http.Header)) error {
	// The proxy writes placeholders and variables, and the access log must show the client's request.
	r = r.WithContext(isolate(r))
	r.URL, r.RequestURI = new(u.url), u.url.RequestURI()
	proxy := u.proxy
	proxy.Transport = editingTransport{proxy.Transport, edit}
	return proxy.ServeHTTP(w, r, nil)
}

// editingTransport edits the headers of each request just before it is sent.
type editingTransport struct {
	transport http.RoundTripper
	edit      func(http.Header)
}

func (t editingTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	t.edit(r.Header)
	return t.transport.RoundTrip(r)
}

// ProxyProtocolEnabled implements reverseproxy.ProxyProtocolTransport, by which a proxy
// keeps apart the connections that name different clients.
func (t editingTransport) ProxyProtocolEnabled() bool {
	transport, ok := t.transport.(reverseproxy.ProxyProtocolTransport)
	return ok && transport.ProxyProtocolEnabled()
}

// isolate returns the context of r with variables and placeholders of its own, which start as those of r.
func isolate(r *http.Request) context.Context {
	replacer := caddy.NewEmptyReplacer()
	replacer.Map(caddyctx.Replacer(r).Get)
	ctx := context.WithValue(r.Context(), caddy.ReplacerCtxKey, replacer)
	return context.WithValue(ctx, caddyhttp.VarsCtxKey, maps.Clone(caddyctx.Vars(r)))
}
