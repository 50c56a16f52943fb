package client

import (
	"encoding/json"
	"net/http"
	"net/netip"
	"net/url"
	"reflect"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/chain"
)

func serverTrustsPeer(r *http.Request) bool {
	trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	return trusted
}

// serverTrusts reports whether the server's trusted_proxies cover addr. Caddy tells that
// only of a request's peer, so it gets a request from addr with no headers.
//
// The client_ip that it finds under trusted_proxies_strict is of no use instead: it
// steps over entries that it cannot read, and on to those that the client wrote.
func serverTrusts(server *caddyhttp.Server, r *http.Request, addr netip.Addr) bool {
	probe := &http.Request{RemoteAddr: netip.AddrPortFrom(addr, 0).String(), Host: r.Host, URL: r.URL}
	return serverTrustsPeer(caddyhttp.PrepareRequest(probe.WithContext(r.Context()), caddy.NewEmptyReplacer(), nil, server))
}

// ServerMayTrust reports false if a server is sure to trust no proxy. Once Caddy has
// loaded that setting, it is only in a private field.
func ServerMayTrust(server *caddyhttp.Server) bool {
	source := reflect.ValueOf(server).Elem().FieldByName("trustedProxies")
	return server.TrustedProxiesUnix || server.TrustedProxiesRaw != nil || !source.IsValid() || !source.IsZero()
}

// ServerTrustsAll reports whether a server's trusted_proxies are there to trust everybody. It is for
// the time of loading, when Caddy may not have got to this server yet.
func ServerTrustsAll(server *caddyhttp.Server) bool {
	var static caddyhttp.StaticIPRange
	if json.Unmarshal(server.TrustedProxiesRaw, &static) == nil && static.Provision(caddy.Context{}) == nil {
		return slices.ContainsFunc(static.GetIPRanges(nil), coversAll)
	}
	r := &http.Request{URL: new(url.URL)}
	return slices.ContainsFunc(chain.NoProxyAddresses, func(addr netip.Addr) bool { return serverTrusts(server, r, addr) })
}
