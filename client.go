package contember

import (
	"net/http"
	"net/netip"
	"strings"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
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
	addr       netip.Addr
	ip         string // canonical text; empty if there is no usable address
	remoteAddr string // what the engine gets for it, with a port as in http.Request.RemoteAddr
	origin     chain.Origin
	header     string // in which the peer would state the address

	described bool // a describer has filled in the rest
	userAgent string
	country   string
}

// engineIP is ip as the engine gets it, which ipv6_prefix may have cut.
func (c *client) engineIP() string { return strings.Trim(strings.TrimSuffix(c.remoteAddr, ":0"), "[]") }

// PeerTrusted reports whether the headers of the connection's peer are believed.
func (c *client) PeerTrusted() bool { return c.origin != chain.FromUntrustedPeer }

// describer adds to a client's address what else the engine is told.
type describer struct {
	ipv6Prefix         int
	userAgentFrom      string
	countryFrom        string
	countryPlaceholder string
}

// describe applies all options but country. It runs before headers are stripped, since
// those of user_agent_from and country_from may be among them.
func (d *describer) describe(r *http.Request, c *client) {
	if !c.described { // otherwise r may have the edge's own User-Agent by now
		c.described, c.userAgent = true, truncate(header.First(r.Header[headerUserAgent]), maxUserAgent)
		if d.ipv6Prefix > 0 && c.addr.Is6() {
			// The network of ::1 would be ::, the unspecified address.
			if network := netip.PrefixFrom(c.addr, d.ipv6Prefix).Masked().Addr(); !network.IsUnspecified() {
				c.remoteAddr = netip.AddrPortFrom(network, 0).String()
			}
		}
	}
	if userAgent, ok := c.stated(r, d.userAgentFrom); ok {
		c.userAgent = truncate(userAgent, maxUserAgent)
	}
	if country, ok := c.stated(r, d.countryFrom); ok {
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
func (d *describer) readCountryPlaceholder(r *http.Request, c *client) {
	if d.countryPlaceholder != "" {
		c.setCountry(replacer(r).ReplaceAll(d.countryPlaceholder, ""))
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
