package check

import (
	"cmp"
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
		case f.isCDNs && tenant.IsRefused(err) && tenant.IsRefused(try(f.claiming(f.address, s.own.String()))):
			s.refused = append(s.refused, f.header)
		default:
			s.unproven = append(s.unproven, f.header)
		}
	}
	return s
}

// checkForgeries says whether a client can choose its address.
func (c *checker) checkForgeries(ctx context.Context, entry auditEntry, s screening) {
	f, isBelieved := forgeryOf(entry.IPAddress)
	switch {
	case isBelieved:
		c.explainForgery(ctx, f, s.own)
	case entry.IPAddress == forgedIP: // forged_headers has failed, and this proves nothing more
	case s.unproven != nil:
		c.record("forwarded_for", Warn, "not proven: a request fails if it has a forged "+strings.Join(s.unproven, " or "),
			"That is right if a proxy in front refuses that header. If a guard refuses the address in it, the edge has believed it: "+
				"let 192.0.2.0/24 through that guard for a moment, and check again.")
	case s.refused != nil:
		c.pass("forwarded_for", "no forged address was taken for the client's; a request is refused if it has "+strings.Join(s.refused, " or "))
	default:
		c.pass("forwarded_for", "no address claimed in X-Forwarded-For or another usual header was taken for the client's")
	}
}

func (c *checker) explainForgery(ctx context.Context, f forgery, own netip.Addr) {
	finding := fmt.Sprintf("the engine recorded %s, which check had forged in %s", f.address, f.header)
	remedy := "The proxy in front must append to X-Forwarded-For or overwrite it, and trusted_hops must not exceed the proxies that append."
	if f.header != "X-Forwarded-For" {
		remedy = "client_ip_header must name a header that the proxy in front sets: have it overwrite " + f.header + ", or name another."
	}
	remedy += " A TCP balancer sets no header: give it and Caddy the PROXY protocol, and take it out of trusted_proxies."

	if proxy, found := c.findOpenProxy(ctx, f, own); found {
		c.fail("forwarded_for", finding+"; whoever connects through "+proxy+" can choose any address",
			remedy+" If only your own machines can connect from that address, as behind a NAT, run check from outside.")
		return
	}
	c.record("forwarded_for", Warn, finding+"; that is right only if check ran from an address that the edge trusts",
		"Run check from outside your network. If the edge should not trust this machine, set 'trust_private off' and narrow trusted_proxies. "+
			"If this stays, any client can forge. "+remedy)
}

// otherLoopback stands in for a stranger on a machine whose proxy connects from 127.0.0.1, as check does.
var otherLoopback = netip.MustParseAddr("127.0.0.77")

// findOpenProxy tells a proxy that passes anybody's claims on from an edge that trusts this machine, by two more sign-ins.
//
// The first claims something that is no address, for which the edge records its peer. The second claims to have come through
// this machine. An edge that trusts this machine records the forged address before it, and one whose peer is this machine records
// the same as for the first. Any other has believed a claim from a machine that it does not trust.
func (c *checker) findOpenProxy(ctx context.Context, f forgery, own netip.Addr) (proxy string, found bool) {
	edge := c.edge
	if own.Is4() && own.IsLoopback() {
		own = otherLoopback
		edge = edge.From(own)
	}
	peer, result := c.signIn(ctx, edge, f.claiming("unknown", "unknown"))
	if result.Status != Pass {
		return "", false
	}
	claimed, result := c.signIn(ctx, edge, f.claiming(f.address, own.String()))
	isBelieved := result.Status == Pass && claimed.IPAddress != peer.IPAddress && !isForged(claimed.IPAddress)
	return cmp.Or(peer.IPAddress, "the edge's Unix socket"), isBelieved
}
