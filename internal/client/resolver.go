package client

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/header"
)

// Observer is told what a Resolver finds amiss.
type Observer interface {
	TrustsAll(option string, prefix netip.Prefix)
	ProxyNotTrusted(peer, header string)
	SocketNotTrusted(header string)
	HopNotTrusted(hop, header string)
	ClientInWrongHeader(peer, header string)
	HeaderMissing(peer, header string)
	FirstHeaderMissing(peer, first, later string)
	ChainUnreadable(peer, header string)
}

// Resolver finds a client's address behind trusted proxies.
type Resolver struct {
	TrustPrivate bool
	Trusted      chain.Trusted
	Source       caddyhttp.IPRangeSource // may be nil
	sourceTrie   chain.TrieCache

	Header        string
	ServerHeaders []string // replace Header for a peer that the server trusts

	// The server, if it has trusted_proxies_strict. Its ranges then count for hops too.
	// Any other server vouches for peers only: it may trust private_ranges, and to apply
	// that to hops would pass over the users in an office.
	StrictServer *caddyhttp.Server

	Observer Observer
}

// resolve works out who sent r. It never reads Caddy's client_ip, which by default is
// the leftmost entry of X-Forwarded-For: the one that clients write.
func (rs *Resolver) resolve(r *http.Request) Client {
	trusted := rs.trustedRanges(r)
	peer, hasAddr := chain.ParseAddress(r.RemoteAddr)
	c := Client{addr: peer, Header: rs.Header}

	isUnproven := IsEarlyData(r) || isTemplateInclude(r)
	inOurRanges := hasAddr && trusted.Contains(peer)
	onTrustedSocket := !hasAddr && rs.TrustPrivate && overUnixSocket(r)
	switch {
	case isUnproven:
	case serverTrustsPeer(r):
		c.Header = rs.serverHeader(r)
		rs.checkServerHeader(r, c.Header)
		fallthrough
	case inOurRanges, onTrustedSocket:
		if rs.StrictServer != nil {
			trusted.Also = func(hop netip.Addr) bool { return ServerTrusts(rs.StrictServer, r, hop) }
		}
		c.addr, c.Origin = chain.Resolve(peer, r.Header[c.Header], chain.FormatOf(c.Header), trusted)
		rs.checkHeader(r, c, trusted)
	default:
		rs.checkUntrustedPeer(r, peer)
	}
	if c.addr.IsValid() {
		c.remoteAddr = netip.AddrPortFrom(c.addr, 0).String()
		c.IP = c.EngineIP()
	}
	return c
}

// trustedRanges returns the fixed ranges, and those that the source has now.
func (rs *Resolver) trustedRanges(r *http.Request) chain.Trusted {
	trusted := rs.Trusted
	if rs.Source != nil {
		ranges := rs.Source.GetIPRanges(r)
		trie, isNew := rs.sourceTrie.Get(ranges)
		if isNew {
			rs.CheckRanges("trusted_proxies_source", ranges)
		}
		trusted.Changing = trie
	}
	return trusted
}

// checkUntrustedPeer reports a peer that looks like a proxy which the operator has forgotten.
func (rs *Resolver) checkUntrustedPeer(r *http.Request, peer netip.Addr) {
	namesClient := r.Header[rs.Header] != nil || namesClientToEngine(r)
	switch {
	case !namesClient:
	case !peer.IsValid() && overUnixSocket(r):
		rs.Observer.SocketNotTrusted(rs.Header)
	case chain.LooksInternal(peer), overUnixSocket(r): // where the PROXY protocol has named the peer
		rs.Observer.ProxyNotTrusted(r.RemoteAddr, rs.Header)
	}
}

// checkHeader reports the signs that c, who was found behind a trusted peer, is only a proxy. In
// most of these cases the engine would find the client behind a plain reverse_proxy.
func (rs *Resolver) checkHeader(r *http.Request, c Client, trusted chain.Trusted) {
	lines := r.Header[c.Header]
	isFirstUntrusted := c.Origin == chain.FromHeader && trusted.Hops == 0
	isOnlyEntry := len(lines) == 1 && !strings.Contains(lines[0], ",")
	switch {
	case lines == nil && r.Header["X-Forwarded-For"] != nil:
		rs.Observer.HeaderMissing(r.RemoteAddr, c.Header)
	case lines == nil && namesClientToEngine(r):
		rs.Observer.ClientInWrongHeader(r.RemoteAddr, c.Header)
	case c.Origin == chain.FromUnreadableChain:
		rs.Observer.ChainUnreadable(r.RemoteAddr, c.Header)
	case isFirstUntrusted && !isOnlyEntry && rs.looksLikeProxy(r, c.addr):
		// A user in an office has such an address too, but no other entry before it.
		beyond := trusted
		beyond.Also = func(hop netip.Addr) bool { return hop == c.addr || trusted.Contains(hop) }
		if _, origin := chain.Resolve(c.addr, lines, chain.FormatOf(c.Header), beyond); origin == chain.FromHeader {
			rs.Observer.HopNotTrusted(c.addr.String(), c.Header)
		}
	}
}

// looksLikeProxy reports whether hop is internal, or in ranges of the server that count only for peers.
func (rs *Resolver) looksLikeProxy(r *http.Request, hop netip.Addr) bool {
	if chain.LooksInternal(hop) {
		return true
	}
	trustsOnlyPeers := rs.StrictServer == nil && serverTrustsPeer(r)
	return trustsOnlyPeers && ServerTrusts(caddyctx.Server(r), r, hop)
}

// CheckRanges warns of a range that makes every entry a proxy's.
func (rs *Resolver) CheckRanges(option string, ranges []netip.Prefix) {
	for _, prefix := range ranges {
		if rs.Trusted.Hops == 0 && chain.CoversAll(prefix) {
			rs.Observer.TrustsAll(option, prefix)
		}
	}
}

// serverHeader returns the first of the server's client_ip_headers that r has. The
// operator has vouched for those only: any other may be the client's own.
func (rs *Resolver) serverHeader(r *http.Request) string {
	for _, name := range rs.ServerHeaders {
		if r.Header[name] != nil {
			return name
		}
	}
	return cmp.Or(header.First(rs.ServerHeaders), rs.Header)
}

// checkServerHeader reports a proxy that leaves the first of the server's client_ip_headers to its clients.
func (rs *Resolver) checkServerHeader(r *http.Request, read string) {
	if first := header.First(rs.ServerHeaders); first != "" && read != first {
		rs.Observer.FirstHeaderMissing(r.RemoteAddr, first, read)
	}
}

// namesClientToEngine reports whether the peer has written r as if we were the engine.
func namesClientToEngine(r *http.Request) bool { return r.Header["X-Contember-Client-Ip"] != nil }

// IsEarlyData reports whether r came as QUIC 0-RTT data, whose source address can be spoofed.
func IsEarlyData(r *http.Request) bool { return r.TLS != nil && !r.TLS.HandshakeComplete }

// isTemplateInclude reports whether r is a request of Caddy's own httpInclude. It
// has the headers of a client, whoever that is, and a made-up peer on loopback.
func isTemplateInclude(r *http.Request) bool {
	return r.RemoteAddr == "127.0.0.1:10000" && r.Header["Caddy-Templates-Include"] != nil
}

func overUnixSocket(r *http.Request) bool {
	_, unix := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr)
	return unix || r.RemoteAddr == "@"
}
