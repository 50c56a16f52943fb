package check

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// screening says which forgeries get as far as the engine.
type screening struct {
	own      netip.Addr // this machine's end of a connection to the edge
	accepted []forgery
	refused  []string // headers that a CDN turns away, whatever they claim
	unproven []string // headers with which a request has failed for another or an unknown cause
}

// screen tries the forgeries on a query, which leaves no entry and uses no sign-in.
func (c *checker) screen(ctx context.Context) (s screening) {
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		own, _ := netip.ParseAddrPort(info.Conn.LocalAddr().String()) // it is TCP
		s.own = own.Addr().Unmap().WithZone("")
	}})
	try := func(header http.Header) error { return c.edge.Call(ctx, `{ me { id } }`, nil, header, new(struct{})) }
	if try(headerOf(forgeries)) == nil {
		s.accepted = forgeries
		return s
	}
	for _, f := range forgeries {
		// An allowlist that has believed a forgery refuses it too, but not this machine's own address.
		switch err := try(headerOf([]forgery{f})); {
		case err == nil:
			s.accepted = append(s.accepted, f)
		case f.isCDNs && tenant.IsRefused(err) && tenant.IsRefused(try(f.claiming(s.own.String()))):
			s.refused = append(s.refused, f.header)
		default:
			s.unproven = append(s.unproven, f.header)
		}
	}
	return s
}

// checkForgeries says whether a client can choose its address.
func (c *checker) checkForgeries(entry auditEntry, s screening) {
	f, isBelieved := forgeryOf(entry.IPAddress)
	switch {
	case isBelieved:
		c.fail("forwarded_for", fmt.Sprintf("the engine recorded %s, which check had forged in %s", f.address, f.header), remedyFor(f))
	case entry.IPAddress == forgedIP: // forged_headers has failed, and this proves nothing more
	case s.unproven != nil:
		c.warn("forwarded_for", "not proven: a request fails if it has a forged "+strings.Join(s.unproven, " or "),
			"That is right if a proxy in front refuses that header. If a guard refuses the address in it, the edge has believed it: "+
				"let 192.0.2.0/24 through that guard for a moment, and check again.")
	case s.refused != nil:
		c.pass("forwarded_for", "no forged address was taken for the client's; a request is refused if it has "+strings.Join(s.refused, " or "))
	default:
		c.pass("forwarded_for", "no address claimed in X-Forwarded-For or another usual header was taken for the client's")
	}
}

// remedyFor is for a forgery that was believed.
func remedyFor(f forgery) string {
	remedy := "client_ip_header must name a header that the proxy in front sets: have it overwrite " + f.header + ", or name another."
	if f.header == "X-Forwarded-For" {
		remedy = "The proxy in front must append to X-Forwarded-For or overwrite it, and trusted_hops must not exceed the proxies that append."
	}
	return remedy + " That proxy must not itself believe anybody's header, as nginx does with set_real_ip_from 0.0.0.0/0: list only your own proxies there." +
		" A TCP balancer sets no header: give it and Caddy the PROXY protocol, and take it out of trusted_proxies." +
		" If the edge trusts this machine by mistake, set 'trust_private off' and narrow trusted_proxies." +
		" --allow forwarded_for fits only if it is meant to trust this machine, and check passes without that from outside."
}
