package contember

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/header"
)

// resolver finds a client's address behind trusted proxies.
type resolver struct {
	trustPrivate bool
	trusted      chain.Trusted
	source       caddyhttp.IPRangeSource // may be nil
	sourceTrie   chain.TrieCache

	chainHeader   string
	serverHeaders []string // replace chainHeader for a peer that the server trusts

	// The server, if it has trusted_proxies_strict. Its ranges then count for hops too.
	// Any other server vouches for peers only: it may trust private_ranges, and to apply
	// that to hops would pass over the users in an office.
	strictServer *caddyhttp.Server

	observer *observer
}

// resolve works out who sent r. It never reads Caddy's client_ip, which by default is
// the leftmost entry of X-Forwarded-For: the one that clients write.
func (rs *resolver) resolve(r *http.Request) client {
	trusted := rs.trusted
	if rs.source != nil {
		ranges := rs.source.GetIPRanges(r)
		var built bool
		if trusted.Changing, built = rs.sourceTrie.Get(ranges); built {
			rs.checkRanges("trusted_proxies_source", ranges)
		}
	}

	c := client{header: rs.chainHeader}
	peer, hasAddr := chain.ParseAddress(r.RemoteAddr)
	switch c.addr = peer; {
	case isEarlyData(r), isTemplateInclude(r):
	case serverTrustsPeer(r):
		c.header = rs.serverHeader(r)
		fallthrough
	case hasAddr && trusted.Contains(peer), !hasAddr && rs.trustPrivate && overUnixSocket(r):
		if rs.strictServer != nil {
			trusted.Also = func(hop netip.Addr) bool { return serverTrusts(rs.strictServer, r, hop) }
		}
		c.addr, c.origin = chain.Resolve(peer, r.Header[c.header], chain.FormatOf(c.header), trusted)
		if r.Header[c.header] == nil && r.Header[headerClientIP] != nil {
			rs.observer.clientInWrongHeader(r.RemoteAddr, c.header)
		}
	case (r.Header[rs.chainHeader] != nil || r.Header[headerClientIP] != nil) && (chain.LooksInternal(peer) || overUnixSocket(r)):
		rs.observer.proxyNotTrusted(r.RemoteAddr, rs.chainHeader)
	}
	if c.origin == chain.FromUnreadableChain {
		rs.observer.chainUnreadable(r.RemoteAddr, c.header)
	}
	if c.addr.IsValid() {
		c.remoteAddr = netip.AddrPortFrom(c.addr, 0).String()
		c.ip = c.engineIP()
	}
	return c
}

// checkRanges warns of a range that makes every entry a proxy's.
func (rs *resolver) checkRanges(option string, ranges []netip.Prefix) {
	for _, prefix := range ranges {
		if rs.trusted.Hops == 0 && chain.UnmapPrefix(prefix).Bits() == 0 {
			rs.observer.trustsAll(option, prefix)
		}
	}
}

// serverHeader returns the first of the server's client_ip_headers that r has. The
// operator has vouched for those only: any other may be the client's own.
func (rs *resolver) serverHeader(r *http.Request) string {
	for _, name := range rs.serverHeaders {
		if r.Header[name] != nil {
			return name
		}
	}
	return cmp.Or(header.First(rs.serverHeaders), rs.chainHeader)
}

// isEarlyData reports whether r came as QUIC 0-RTT data, whose source address can be spoofed.
func isEarlyData(r *http.Request) bool { return r.TLS != nil && !r.TLS.HandshakeComplete }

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

// serverTrusts reports whether the server's trusted_proxies cover addr. Caddy tells that
// only of a request's peer, so it gets a request from addr with no headers.
//
// The client_ip that it finds under trusted_proxies_strict is of no use instead: it
// steps over entries that it cannot read, and on to those that the client wrote.
func serverTrusts(server *caddyhttp.Server, r *http.Request, addr netip.Addr) bool {
	probe := &http.Request{RemoteAddr: netip.AddrPortFrom(addr, 0).String(), Host: r.Host, URL: r.URL}
	return serverTrustsPeer(caddyhttp.PrepareRequest(probe.WithContext(r.Context()), caddy.NewEmptyReplacer(), nil, server))
}
