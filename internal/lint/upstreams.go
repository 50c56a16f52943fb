package lint

import (
	"cmp"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"net"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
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
	var source any = proxy.DynamicUpstreams
	if source == nil {
		source = decodeInline("http.reverse_proxy.upstreams", "source", proxy.DynamicUpstreamsRaw)
	}
	if source != nil {
		names = append(names, dynamicName(source))
	}
	return names
}

// dynamicName tells one source of upstreams from another, whether or not Caddy has
// filled in its defaults yet.
func dynamicName(source any) string {
	var detail string
	switch source := source.(type) {
	case *reverseproxy.AUpstreams:
		detail = net.JoinHostPort(source.Name, cmp.Or(source.Port, "80"))
	case *reverseproxy.SRVUpstreams:
		detail = source.String()
	default: // a plugin's config may hold a secret
		config, _ := json.Marshal(source) // it came from JSON
		detail = fmt.Sprintf("#%08x", crc32.ChecksumIEEE(config))
	}
	return "<dynamic " + caddy.GetModuleName(source) + " " + detail + ">"
}

// target names the upstreams of a proxy in a message.
func (h *handler) target() string {
	return cmp.Or(strings.Join(h.upstreams, " "), "a reverse_proxy with no upstreams")
}

func sameUpstream(a, b *handler) bool {
	return slices.ContainsFunc(a.upstreams, func(name string) bool { return slices.Contains(b.upstreams, name) })
}
