package lint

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
	"github.com/caddy-contember/caddy-contember/internal/client"
)

// serverMayTrust reports false if a server is sure to trust no proxy. Once Caddy has
// loaded that setting, it is only in a private field.
func serverMayTrust(server *caddyhttp.Server) bool {
	source := reflect.ValueOf(server).Elem().FieldByName("trustedProxies")
	lacksSource := source.IsValid() && source.IsZero() && server.TrustedProxiesRaw == nil
	return server.TrustedProxiesUnix || !lacksSource
}

// serverTrustsAll reports whether a server's trusted_proxies are there to trust everybody. It is for
// the time of loading, when Caddy may not have got to this server yet.
func serverTrustsAll(server *caddyhttp.Server) bool {
	var static caddyhttp.StaticIPRange
	isUnloadedList := json.Unmarshal(server.TrustedProxiesRaw, &static) == nil && static.Provision(caddy.Context{}) == nil
	if isUnloadedList {
		return slices.ContainsFunc(static.GetIPRanges(nil), chain.CoversAll)
	}
	r := &http.Request{URL: new(url.URL)}
	return slices.ContainsFunc(chain.NoProxyAddresses, func(addr netip.Addr) bool { return client.ServerTrusts(server, r, addr) })
}
