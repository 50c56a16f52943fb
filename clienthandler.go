package contember

import (
	"encoding/json"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/observe"
)

func init() {
	caddy.RegisterModule(new(ClientHandler))
}

// ClientHandler finds the client behind trusted proxies just as Handler does, but at the
// start of a site, so that matchers, plugins and the access log see the address that the
// engine will record. It publishes that as Caddy's client_ip variable and as
// {http.contember.client_ip}. It changes no header and refuses no request.
//
// A Handler that follows takes its client, and its verdict on the peer.
type ClientHandler struct {
	// The proxies that may state the client's address, written as for Handler.
	// Default: none.
	TrustedProxies []string `json:"trusted_proxies,omitempty"`

	// A module that supplies further trusted ranges, for those that change.
	// Default: none.
	TrustedProxiesSourceRaw json.RawMessage `json:"trusted_proxies_source,omitempty" caddy:"namespace=http.ip_sources inline_key=source"`

	// Whether to trust loopback, private and link-local addresses and Unix sockets.
	// Default: false.
	TrustPrivate bool `json:"trust_private,omitempty"`

	// The header in which a trusted peer states the client. Default: for a peer that
	// the server trusts, the first of the server's client_ip_headers that is present;
	// for others, `X-Forwarded-For`.
	ClientIPHeader string `json:"client_ip_header,omitempty"`

	// Takes the nth entry from the right of a trusted peer's header for the client,
	// whatever its address. It is safe only if no request can go around any of those
	// hops. Default: none; the client is the rightmost untrusted entry.
	TrustedHops int `json:"trusted_hops,omitempty"`

	resolver *client.Resolver
}

// CaddyModule returns the Caddy module information.
func (*ClientHandler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "http.handlers.contember_client",
		New: func() caddy.Module { return new(ClientHandler) },
	}
}

// Provision checks the configuration.
func (h *ClientHandler) Provision(ctx caddy.Context) (err error) {
	observer := observe.New(ctx.Logger())
	if h.resolver, err = newResolver(ctx, h.trustOptions(), observer); err != nil {
		return err
	}
	reportLoad(ctx, observer)
	return observe.RegisterMetrics(ctx.GetMetricsRegistry())
}

func (h *ClientHandler) trustOptions() trustOptions {
	return trustOptions{h.TrustedProxies, h.TrustedProxiesSourceRaw, h.TrustPrivate, h.ClientIPHeader, h.TrustedHops}
}

// ServeHTTP finds the client, unless an earlier handler has.
func (h *ClientHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	h.resolver.State(r)
	return next.ServeHTTP(w, r)
}

// Interface guards
var (
	_ caddy.Provisioner           = (*ClientHandler)(nil)
	_ caddyhttp.MiddlewareHandler = (*ClientHandler)(nil)
)
