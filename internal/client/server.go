package client

import (
	"net/http"
	"net/netip"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func serverTrustsPeer(r *http.Request) bool {
	trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	return trusted
}

// ServerTrusts reports whether the server's trusted_proxies cover addr. Caddy tells that
// only of a request's peer, so it gets a request from addr with no headers.
//
// The client_ip that it finds under trusted_proxies_strict is of no use instead: it
// steps over entries that it cannot read, and on to those that the client wrote.
func ServerTrusts(server *caddyhttp.Server, r *http.Request, addr netip.Addr) bool {
	probe := &http.Request{RemoteAddr: netip.AddrPortFrom(addr, 0).String(), Host: r.Host, URL: r.URL}
	return serverTrustsPeer(caddyhttp.PrepareRequest(probe.WithContext(r.Context()), caddy.NewEmptyReplacer(), nil, server))
}
