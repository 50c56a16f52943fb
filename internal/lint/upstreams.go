package lint

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// upstreamNames returns a proxy's addresses as a Caddyfile has them.
func upstreamNames(proxy *reverseproxy.Handler) (names []string) {
	transport, loaded := proxy.Transport.(*reverseproxy.HTTPTransport)
	if !loaded {
		transport, _ = decode("http.reverse_proxy.transport.http", proxy.TransportRaw).(*reverseproxy.HTTPTransport)
	}
	for _, upstream := range proxy.Upstreams {
		if transport.TLS != nil {
			names = append(names, "https://"+upstream.Dial)
		} else {
			names = append(names, upstream.Dial)
		}
	}
	if names == nil {
		return []string{"<dynamic>"}
	}
	return names
}

// target names the upstreams of a proxy in a message.
func (h *handler) target() string { return strings.Join(h.upstreams, " ") }

func sameUpstream(a, b *handler) bool {
	return slices.ContainsFunc(a.upstreams, func(name string) bool { return slices.Contains(b.upstreams, name) })
}
