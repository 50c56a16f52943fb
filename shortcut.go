package contember

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddy-contember/caddy-contember/internal/seal"
	"github.com/caddy-contember/caddy-contember/internal/secret"
)

const (
	// Node closes a connection that has been idle for 5 s, and a request that is
	// sent at that moment is lost. So the edge closes it first.
	presetKeepAlive = 4 * time.Second

	// With Caddy's 32, a busy edge spends much of its time on new connections.
	presetIdleConns = 1024
)

// parseShortcut parses the contember_proxy directive, whose block takes the
// options of contember and the subdirectives of reverse_proxy. This:
//
//	contember_proxy [<matcher>] engine:4000 {
//		api_key {file.contember.key}
//	}
//
// is one route with these two handlers:
//
//	contember {
//		api_key {file.contember.key}
//		client_tokens pass
//		trust_private off
//	}
//	reverse_proxy engine:4000 {
//		transport http {
//			keepalive 4s
//			keepalive_idle_conns_per_host 1024
//		}
//	}
//
// A value in the block wins over its preset. Each handle_response starts with
// "request_header -Authorization".
func parseShortcut(helper httpcaddyfile.Helper) ([]json.RawMessage, error) {
	sortLikeReverseProxy(helper)
	helper.Next()
	directive := helper.NextSegment()

	h := &Handler{TrustPrivate: new(false)}
	rest, err := takeOptions(directive, newOptionParser(h))
	if err != nil {
		return nil, err
	}
	if h.APIKey != "" {
		h.ClientTokens = cmp.Or(h.ClientTokens, clientTokensPass)
	}
	proxy, err := parseProxy(helper, rest)
	if err != nil {
		return nil, err
	}
	return []json.RawMessage{handlerJSON(h), handlerJSON(proxy)}, nil
}

// takeOptions parses our options, and returns the directive without them. Its
// tokens keep their lines, for reverse_proxy's errors.
func takeOptions(directive caddyfile.Segment, options optionParser) (caddyfile.Segment, error) {
	d := caddyfile.NewDispenser(directive)
	d.Next()
	upstreams := d.RemainingArgs()
	for _, upstream := range upstreams {
		// It would pass for a host name, and be sent to DNS.
		if _, isToken := seal.ParseToken([]byte(upstream)); isToken {
			return nil, d.Err("an upstream looks like a key; give the key as api_key, in the block")
		}
	}
	brace := 1 + len(upstreams)
	if brace == len(directive) {
		return directive, nil
	}

	rest := slices.Clone(directive[:brace+1])
	for d.NextBlock(0) {
		// reverse_proxy would quote a misplaced secret in its error.
		if name := d.Val(); options.readers[name] == nil && (strings.HasPrefix(name, "@") || !secret.LooksSecret(name)) {
			rest = append(rest, d.NextSegment()...)
		} else if err := options.parse(d); err != nil {
			return nil, err
		}
	}
	return append(rest, directive[len(directive)-1]), nil
}

func parseProxy(helper httpcaddyfile.Helper, directive caddyfile.Segment) (*reverseproxy.Handler, error) {
	proxy := new(reverseproxy.Handler)
	if err := proxy.UnmarshalCaddyfile(caddyfile.NewDispenser(directive)); err != nil {
		return nil, err
	}
	if err := proxy.FinalizeUnmarshalCaddyfile(helper); err != nil {
		return nil, err
	}
	if len(proxy.Upstreams) == 0 && proxy.DynamicUpstreamsRaw == nil {
		d := caddyfile.NewDispenser(directive)
		d.Next()
		return nil, d.Err("needs the engine's address, as in: contember_proxy engine:4000")
	}

	// These routes get the request that had the key, and may send it anywhere.
	dropKey := caddyhttp.Route{HandlersRaw: []json.RawMessage{
		handlerJSON(&headers.Handler{Request: &headers.HeaderOps{Delete: []string{headerAuthorization}}}),
	}}
	for i := range proxy.HandleResponse {
		if response := &proxy.HandleResponse[i]; response.StatusCode == "" {
			response.Routes = slices.Insert(response.Routes, 0, dropKey)
		}
	}

	var err error
	proxy.TransportRaw, err = withPoolPresets(proxy.TransportRaw, directive)
	return proxy, err
}

// withPoolPresets adds to an HTTP transport the presets that directive does not name.
func withPoolPresets(raw json.RawMessage, directive caddyfile.Segment) (json.RawMessage, error) {
	transport := struct {
		Protocol string `json:"protocol"`
		*reverseproxy.HTTPTransport
	}{"http", new(reverseproxy.HTTPTransport)}
	if raw != nil {
		if err := json.Unmarshal(raw, &transport); transport.Protocol != "http" {
			return raw, nil
		} else if err != nil {
			return nil, err
		}
	}

	// The parsed transport cannot tell an explicit 0 from no value.
	named := transportOptions(directive)
	pool := cmp.Or(transport.KeepAlive, new(reverseproxy.KeepAlive))
	if !named["keepalive"] {
		pool.IdleConnTimeout = caddy.Duration(presetKeepAlive)
	}
	if !named["keepalive_idle_conns_per_host"] {
		pool.MaxIdleConnsPerHost = presetIdleConns
	}
	transport.KeepAlive = pool
	return json.Marshal(transport)
}

// transportOptions returns the words in the directive's own transport block.
func transportOptions(directive caddyfile.Segment) map[string]bool {
	named := make(map[string]bool)
	d := caddyfile.NewDispenser(directive)
	d.Next()
	d.RemainingArgs()
	for d.NextBlock(0) {
		if segment := d.NextSegment(); segment.Directive() == "transport" {
			for _, token := range segment {
				named[token.Text] = true
			}
		}
	}
	return named
}

func handlerJSON(handler caddy.Module) json.RawMessage {
	return caddyconfig.JSONModuleObject(handler, "handler", handler.CaddyModule().ID.Name(), nil)
}
