package contember

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"

	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/header"
)

// The engine keeps no more than this, and answers 431 if headers pile up.
const (
	maxUserAgent = 512
	maxCountry   = 64
)

// client is what the edge knows about the sender of a request.
type client struct {
	ip         string // canonical text; empty if there is no usable address
	remoteAddr string // what the engine gets for it, with a port as in http.Request.RemoteAddr
	origin     chain.Origin
	header     string // in which the peer would state the address
	userAgent  string
	country    string
}

// engineIP is ip as the engine gets it, which ipv6_prefix may have cut.
func (c *client) engineIP() string { return strings.Trim(strings.TrimSuffix(c.remoteAddr, ":0"), "[]") }

// PeerTrusted reports whether the headers of the connection's peer are believed.
func (c *client) PeerTrusted() bool { return c.origin != chain.FromUntrustedPeer }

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

// readStatedHeaders applies user_agent_from and country_from. It runs before
// headers are stripped, since these may be among them.
func (id *identifier) readStatedHeaders(r *http.Request, c *client) {
	if userAgent, ok := c.stated(r, id.userAgentFrom); ok {
		c.userAgent = truncate(userAgent, maxUserAgent)
	}
	if country, ok := c.stated(r, id.countryFrom); ok {
		c.setCountry(country)
	}
}

// stated returns a header of a trusted peer. If it is repeated, the last line is
// the one that the peer added.
func (c *client) stated(r *http.Request, name string) (string, bool) {
	if name == "" || !c.PeerTrusted() || len(r.Header[name]) == 0 {
		return "", false
	}
	return r.Header[name][len(r.Header[name])-1], true
}

// readCountryPlaceholder applies country. It runs after headers are stripped, so
// that the placeholder cannot yield a forged one.
func (id *identifier) readCountryPlaceholder(r *http.Request, c *client) {
	if id.countryPlaceholder != "" {
		c.setCountry(replacer(r).ReplaceAll(id.countryPlaceholder, ""))
	}
}

func (c *client) setCountry(country string) {
	country = truncate(strings.TrimSpace(country), maxCountry)
	// These two mean unknown, but the engine would score them as a new country.
	if httpguts.ValidHeaderFieldValue(country) && !strings.EqualFold(country, "XX") && !strings.EqualFold(country, "ZZ") {
		c.country = country
	}
}

// truncate cuts s to at most n bytes, and not inside a UTF-8 sequence.
func truncate(s string, n int) string {
	if len(s) <= n {
		return s
	}
	for end := n; end > n-utf8.UTFMax; end-- {
		if utf8.RuneStart(s[end]) {
			return s[:end]
		}
	}
	return s[:n]
}

func replacer(r *http.Request) *caddy.Replacer {
	return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
}
