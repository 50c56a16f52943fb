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

func upstreamNames(proxy *reverseproxy.Handler) (names []string) {
	for _, upstream := range proxy.Upstreams {
		names = append(names, upstream.Dial)
	}
	unloaded := decodeInline("http.reverse_proxy.upstreams", "source", proxy.DynamicUpstreamsRaw)
	if source := cmp.Or[any](proxy.DynamicUpstreams, unloaded); source != nil {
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
	h.work.spend(1 + len(h.upstreams))
	return cmp.Or(strings.Join(h.upstreams, " "), "a reverse_proxy with no upstreams")
}

func (h *handler) sharesUpstream(other *handler) bool {
	h.work.spend(1 + len(h.upstreams)*len(other.upstreams))
	return slices.ContainsFunc(h.upstreams, func(name string) bool { return slices.Contains(other.upstreams, name) })
}
