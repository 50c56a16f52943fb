package contember

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/header"
)

// identifier works out who the client is.
type identifier struct {
	trustPrivate bool
	trusted      chain.Trusted
	source       caddyhttp.IPRangeSource // may be nil
	sourceTrie   chain.TrieCache

	chainHeader   string
	serverHeaders []string // replace chainHeader for a peer that the server trusts
	ipv6Prefix    int

	userAgentFrom      string
	countryFrom        string
	countryPlaceholder string

	observer *observer
}

// identify works out who sent r. It never reads Caddy's client_ip, which by
// default is the leftmost entry of X-Forwarded-For: the one that clients write.
func (id *identifier) identify(r *http.Request) client {
	c := client{header: id.chainHeader, userAgent: truncate(header.First(r.Header[headerUserAgent]), maxUserAgent)}

	trusted := id.trusted
	if id.source != nil {
		ranges := id.source.GetIPRanges(r)
		var built bool
		if trusted.Changing, built = id.sourceTrie.Get(ranges); built {
			id.checkRanges("trusted_proxies_source", ranges)
		}
	}

	addr, hasAddr := chain.ParseAddress(r.RemoteAddr)
	switch {
	case isTemplateInclude(r):
	case serverTrustsPeer(r):
		c.header = id.serverHeader(r)
		fallthrough
	case hasAddr && trusted.Contains(addr), !hasAddr && id.trustPrivate && overUnixSocket(r):
		addr, c.origin = chain.Resolve(addr, r.Header[c.header], chain.FormatOf(c.header), trusted)
	case r.Header[id.chainHeader] != nil && (chain.LooksInternal(addr) || overUnixSocket(r)):
		id.observer.proxyNotTrusted(r.RemoteAddr, id.chainHeader)
	}
	if addr.IsValid() {
		c.remoteAddr = netip.AddrPortFrom(addr, 0).String()
		c.ip = c.engineIP()
	}
	if id.ipv6Prefix > 0 && addr.Is6() {
		// The network of ::1 would be ::, which is nobody.
		if network := netip.PrefixFrom(addr, id.ipv6Prefix).Masked().Addr(); !network.IsUnspecified() {
			c.remoteAddr = netip.AddrPortFrom(network, 0).String()
		}
	}
	return c
}

// checkRanges warns of a range that makes every entry a proxy's.
func (id *identifier) checkRanges(option string, ranges []netip.Prefix) {
	for _, prefix := range ranges {
		if id.trusted.Hops == 0 && chain.UnmapPrefix(prefix).Bits() == 0 {
			id.observer.trustsAll(option, prefix)
		}
	}
}

// serverHeader returns the first of the server's client_ip_headers that r has. The
// operator has vouched for those only: any other may be the client's own.
func (id *identifier) serverHeader(r *http.Request) string {
	for _, name := range id.serverHeaders {
		if r.Header[name] != nil {
			return name
		}
	}
	return cmp.Or(header.First(id.serverHeaders), id.chainHeader)
}

// isTemplateInclude reports whether r is a request of Caddy's own httpInclude. It
// has the headers of a client, whoever that is, and a made-up peer on loopback.
func isTemplateInclude(r *http.Request) bool {
	return r.RemoteAddr == "127.0.0.1:10000" && r.Header["Caddy-Templates-Include"] != nil
}

func overUnixSocket(r *http.Request) bool {
	_, unix := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr)
	return unix || r.RemoteAddr == "@"
}

func serverTrustsPeer(r *http.Request) bool {
	trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	return trusted
}
