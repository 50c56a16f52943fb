// Package client finds who sent a request, behind any trusted proxies, and what else the
// engine is to be told of them.
package client

import (
	"cmp"
	"net/http"
	"net/netip"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/header"
)

// The engine keeps no more than this, and answers 431 if headers pile up.
const (
	MaxUserAgent = 512
	maxCountry   = 64
)

// Client is what the edge knows about the sender of a request.
type Client struct {
	addr       netip.Addr
	IP         string // canonical text; empty if there is no usable address
	remoteAddr string // what the engine gets for it, with a port as in http.Request.RemoteAddr
	Origin     chain.Origin
	Header     string // in which the peer would state the address

	described bool // a Describer has filled in the rest
	UserAgent string
	Country   string
}

// EngineIP is IP as the engine gets it, which ipv6_prefix may have cut.
func (c *Client) EngineIP() string { return strings.Trim(strings.TrimSuffix(c.remoteAddr, ":0"), "[]") }

// PeerTrusted reports whether the headers of the connection's peer are believed.
func (c *Client) PeerTrusted() bool { return c.Origin != chain.FromUntrustedPeer }

// SetForwardedHeaders puts the client into the X-Forwarded-For and User-Agent of out,
// which the engine reads even when the credential has no flag.
func (c *Client) SetForwardedHeaders(out *http.Request) {
	c.forward(out, c.UserAgent, c.IP != "")
}

// SetForwarder makes those two headers of out describe the edge instead.
func (c *Client) SetForwarder(out *http.Request, userAgent string) { c.forward(out, userAgent, false) }

func (c *Client) forward(out *http.Request, userAgent string, withAddress bool) {
	out.Header["User-Agent"] = []string{userAgent}
	// reverse_proxy fills a missing X-Forwarded-For from RemoteAddr, and leaves
	// out one that is nil.
	if withAddress {
		delete(out.Header, "X-Forwarded-For")
	} else {
		out.Header["X-Forwarded-For"] = nil
	}
	out.RemoteAddr = cmp.Or(c.remoteAddr, out.RemoteAddr)
}

// Describer adds to a client's address what else the engine is told.
type Describer struct {
	IPv6Prefix         int
	UserAgentFrom      string
	CountryFrom        string
	CountryPlaceholder string
}

// Describe applies all options but country. It runs before headers are stripped, since
// those of user_agent_from and country_from may be among them.
func (d *Describer) Describe(r *http.Request, c *Client) {
	if !c.described { // otherwise r may have the edge's own User-Agent by now
		c.described, c.UserAgent = true, header.Truncate(header.First(r.Header["User-Agent"]), MaxUserAgent)
		if d.IPv6Prefix > 0 && c.addr.Is6() {
			// The network of ::1 would be ::, the unspecified address.
			if network := netip.PrefixFrom(c.addr, d.IPv6Prefix).Masked().Addr(); !network.IsUnspecified() {
				c.remoteAddr = netip.AddrPortFrom(network, 0).String()
			}
		}
	}
	if userAgent, ok := c.stated(r, d.UserAgentFrom); ok {
		c.UserAgent = header.Truncate(userAgent, MaxUserAgent)
	}
	if country, ok := c.stated(r, d.CountryFrom); ok {
		c.setCountry(country)
	}
}

// stated returns a header of a trusted peer. If it is repeated, the last line is
// the one that the peer added.
func (c *Client) stated(r *http.Request, name string) (string, bool) {
	if name == "" || !c.PeerTrusted() || len(r.Header[name]) == 0 {
		return "", false
	}
	return r.Header[name][len(r.Header[name])-1], true
}

// ReadCountryPlaceholder applies country. It runs after headers are stripped, so
// that the placeholder cannot yield a forged one.
func (d *Describer) ReadCountryPlaceholder(r *http.Request, c *Client) {
	if d.CountryPlaceholder != "" {
		c.setCountry(caddyctx.Replacer(r).ReplaceAll(d.CountryPlaceholder, ""))
	}
}

func (c *Client) setCountry(country string) {
	country = header.Truncate(strings.TrimSpace(country), maxCountry)
	// These two mean unknown, but the engine would score them as a new country.
	if httpguts.ValidHeaderFieldValue(country) && !strings.EqualFold(country, "XX") && !strings.EqualFold(country, "ZZ") {
		c.Country = country
	}
}
