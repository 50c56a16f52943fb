// Package contember is a Caddy HTTP handler that makes Caddy the edge in front
// of a Contember engine.
package contember

import (
	"encoding/json"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/command"
	"github.com/caddy-contember/caddy-contember/internal/observe"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
	"github.com/caddy-contember/caddy-contember/internal/session"
)

func init() {
	caddy.RegisterModule(new(Handler))
	caddycmd.RegisterCommand(command.New())
}

// Handler prepares requests for a Contember engine. It finds the client behind
// trusted proxies, replaces the X-Contember-Client-* headers with values of its
// own, adds the backend key, and seals the tokens that are minted with that key.
// It must run before the reverse_proxy that leads to the engine, and before no
// other. The Caddyfile directive contember_proxy sees to that.
//
// The client's address is available as {http.contember.client_ip}, and replaces
// Caddy's client_ip variable.
type Handler struct {
	// The backend key: a Contember API key with trustForwardedClientInfo. It may
	// be a literal, `{env.NAME}` or `{file./path}`, and is read when the config
	// loads. Whoever reaches the route has this key's rights.
	//
	// Default: none, which leaves the Authorization header and replies alone.
	APIKey string `json:"api_key,omitempty"`

	// What happens to a Bearer token of the client's own: `replace` it with the
	// backend key, or `pass` it to the engine. Default: `replace`.
	ClientTokens string `json:"client_tokens,omitempty"`

	// The login tokens that are built into apps, such as the engine's CONTEMBER_LOGIN_TOKEN.
	// The backend key takes the place of each, as it does of `__LOGIN_TOKEN__`, so a
	// project's public token would lose its own rights here. They are written like api_key.
	// Default: none.
	PublicTokens []string `json:"public_tokens,omitempty"`

	// The proxies that may state the client's address: CIDR ranges, addresses or
	// `private_ranges`. An item may hold several, separated by spaces, commas or
	// semicolons, with quotes and `#` comments, and may use `{env.NAME}` or
	// `{file./path}`. Default: none.
	TrustedProxies []string `json:"trusted_proxies,omitempty"`

	// A module that supplies further trusted ranges, for those that change.
	// Default: none.
	TrustedProxiesSourceRaw json.RawMessage `json:"trusted_proxies_source,omitempty" caddy:"namespace=http.ip_sources inline_key=source"`

	// Whether to trust loopback, private and link-local addresses and Unix
	// sockets, as the engine does. Turn it off on an edge that faces the
	// internet, where NAT can make any client look private. Default: true.
	TrustPrivate *bool `json:"trust_private,omitempty"`

	// The header in which a trusted peer states the client. `Forwarded` is read
	// as RFC 7239, `CloudFront-Viewer-Address` as an address and a port, and any
	// other as a list of addresses.
	//
	// Default: for a peer that the server trusts, the first of the server's
	// client_ip_headers that is present; for others, `X-Forwarded-For`.
	ClientIPHeader string `json:"client_ip_header,omitempty"`

	// Takes the nth entry from the right of a trusted peer's header for the client,
	// whatever its address. It is for proxies of unknown range, and for clients on
	// a proxy's own network. It is safe only if no request can go around any of
	// those hops. Default: none; the client is the rightmost untrusted entry.
	TrustedHops int `json:"trusted_hops,omitempty"`

	// Gives the engine an IPv6 client's network of this many bits in place of its
	// address, so that per-IP limits hold against one who owns a whole network.
	// Trust, placeholders and the access log keep the address. Default: none.
	IPv6Prefix int `json:"ipv6_prefix,omitempty"`

	// The request header in which a trusted peer states the client's User-Agent.
	// Where it is missing, the peer's own counts. Default: none.
	UserAgentFrom string `json:"user_agent_from,omitempty"`

	// The edge's own User-Agent on requests with the backend key or a flagged
	// session. With `off`, these carry the client's User-Agent and X-Forwarded-For
	// like all others, which suits a key without the flag or an engine before 2.2.
	// Default: `caddy-contember`.
	Forwarder string `json:"forwarder,omitempty"`

	// The request header that holds the client's country. It is believed from
	// trusted peers only. Default: none.
	CountryFrom string `json:"country_from,omitempty"`

	// A placeholder that yields the client's country, such as a GeoIP plugin's.
	// Default: none.
	Country string `json:"country,omitempty"`

	// The header in which the engine expects the country: its
	// CONTEMBER_HTTP_GEO_COUNTRY_HEADER. A client's is always removed.
	// Default: `X-Contember-Client-Geo-Country`.
	CountryHeader string `json:"country_header,omitempty"`

	// How tokens minted with the backend key reach clients: `sealed` in the body,
	// sealed in an HttpOnly `cookie`, or `plain`, which is safe only where all
	// clients are your own servers. Default: `sealed`.
	Sessions string `json:"sessions,omitempty"`

	// Whether to add trustForwardedClientInfo to each sign-in with the backend key,
	// so that the engine records both the client and the edge for the whole
	// session. It needs engine 2.2. Default: false.
	FlagSessions bool `json:"flag_sessions,omitempty"`

	// The name of the session cookie, which gains `__Host-` over HTTPS. Edges that
	// share a host name need one each. Default: `contember_session`.
	CookieName string `json:"cookie_name,omitempty"`

	// The secrets for sealed tokens, each of 32 characters or more and written
	// like api_key. The first seals and all open. Default: the api_key.
	SessionSecret []string `json:"session_secret,omitempty"`

	// The parts, in the order in which a request meets them.
	resolver    *client.Resolver
	describer   *client.Describer
	headers     *clientHeaders
	credentials *credentials        // nil without api_key
	session     *session.Middleware // nil without api_key
	site        *proxies.Site
	observer    *observe.Observer
}

// CaddyModule returns the Caddy module information.
func (*Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "http.handlers.contember",
		New: func() caddy.Module { return new(Handler) },
	}
}

// Interface guards
var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)
