package contember

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/observe"
	"github.com/caddy-contember/caddy-contember/internal/setting"
)

// trustOptions are the options that say who may name a client. Handler documents them.
type trustOptions struct {
	TrustedProxies          []string
	TrustedProxiesSourceRaw json.RawMessage `caddy:"namespace=http.ip_sources inline_key=source"`
	TrustPrivate            bool
	ClientIPHeader          string
	TrustedHops             int
}

func newResolver(ctx caddy.Context, options trustOptions, observer *observe.Observer) (rs *client.Resolver, err error) {
	if options.TrustedHops < 0 {
		return nil, errors.New("trusted_hops: must be 1 or more")
	}
	rs = &client.Resolver{TrustPrivate: options.TrustPrivate, Trusted: chain.Trusted{Hops: options.TrustedHops}, Observer: observer}
	ranges, err := loadRanges(options.TrustedProxies, observer)
	if err != nil {
		return nil, fmt.Errorf("trusted_proxies: %w", err)
	}
	rs.CheckRanges("trusted_proxies", ranges)
	if options.TrustPrivate {
		ranges = append(ranges, chain.PrivateRanges...)
	}
	rs.Trusted.Fixed = chain.NewTrie(ranges)
	if rs.Source, err = loadSource(ctx, options); err != nil {
		return nil, fmt.Errorf("trusted_proxies_source: %w", err)
	}
	if rs.Header, err = setting.Header("client_ip_header", options.ClientIPHeader, headerForwardedFor); err != nil {
		return nil, err
	}
	server := serverOf(ctx)
	if server != nil && server.TrustedProxiesStrict > 0 {
		rs.StrictServer = server
	}
	if server != nil && options.ClientIPHeader == "" {
		for _, name := range server.ClientIPHeaders {
			rs.ServerHeaders = append(rs.ServerHeaders, http.CanonicalHeaderKey(name))
			observer.Warn(setting.DroppedHeader(server, "client_ip_headers", name))
		}
	} else {
		observer.Warn(setting.DroppedHeader(server, "client_ip_header", options.ClientIPHeader))
	}
	return rs, nil
}

// serverOf returns the server that is being loaded, or nil.
func serverOf(ctx caddy.Context) *caddyhttp.Server {
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	return server
}

func loadRanges(items []string, observer *observe.Observer) (ranges []netip.Prefix, err error) {
	var empty []string
	for _, item := range items {
		parsed, placeholders, err := setting.Ranges(item)
		if err != nil {
			return nil, err
		}
		ranges = append(ranges, parsed...)
		empty = append(empty, placeholders...)
	}
	if empty != nil {
		observer.Warn("a file or a variable of trusted_proxies has no range in it, so your proxies will be recorded as the "+
			"clients; fill the file and reload (caddy reload --force, or under systemd systemctl reload caddy), or set the variable and restart", zap.Strings("empty", empty))
	}
	return ranges, nil
}

// loadSource returns nil if options name none.
func loadSource(ctx caddy.Context, options trustOptions) (caddyhttp.IPRangeSource, error) {
	if options.TrustedProxiesSourceRaw == nil {
		return nil, nil
	}
	module, err := ctx.LoadModule(&options, "TrustedProxiesSourceRaw")
	if err != nil {
		return nil, err
	}
	source, ok := module.(caddyhttp.IPRangeSource)
	if !ok {
		return nil, fmt.Errorf("%T is not a source of IP ranges", module)
	}
	return source, nil
}
