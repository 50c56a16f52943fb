package check

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// try sends a query, which leaves no entry and uses no sign-in.
func (c *checker) try(ctx context.Context, header http.Header) error {
	return c.edge.Call(ctx, `{ me { id } }`, nil, header, new(struct{}))
}

// screen sorts the forgeries into those with which a request gets to the engine, and the others.
func (c *checker) screen(ctx context.Context) (accepted, blocked forgeries) {
	if c.try(ctx, c.forgeries.header()) == nil {
		return c.forgeries, nil
	}
	for _, f := range c.forgeries {
		if c.try(ctx, f.claiming(f.address)) == nil {
			accepted = append(accepted, f)
		} else {
			blocked = append(blocked, f)
		}
	}
	return accepted, blocked
}

// checkForwardedFor says whether a client can choose its address. The sign-in has had the accepted forgeries.
func (c *checker) checkForwardedFor(ctx context.Context, entry auditEntry, accepted, blocked forgeries) {
	if f, isBelieved := c.forgeries.find(entry.IPAddress); isBelieved {
		c.fail("forwarded_for", fmt.Sprintf("the engine recorded %s, which check had forged in %s", f.address, f.name), remedyFor(f))
		return
	}
	if entry.IPAddress == forgedIP { // forged_headers has failed, and this proves nothing more
		return
	}
	var unproven forgeries
	for _, f := range blocked {
		if !c.isRefusedByCDN(ctx, f, entry) {
			unproven = append(unproven, f)
		}
	}
	if unproven != nil {
		c.warn("forwarded_for", "not proven: a request fails if it has a forged "+unproven.names(" or "),
			"That is right if a proxy in front refuses that header. If a guard refuses the address in it, the edge has believed it: "+
				"let 192.0.2.0/24 through that guard for a moment, and check again.")
		return
	}
	found := []string{"no address was believed that check had forged in " + accepted.names(", ")}
	if blocked != nil {
		found = append(found, "a request is refused if it has "+blocked.names(" or "))
	}
	c.pass("forwarded_for", strings.Join(found, "; ")+"; to try another header, give --forge")
}

// isRefusedByCDN reports whether a header is refused whatever it claims. An allowlist that
// has believed a forgery refuses it too, but not an address that it has let through.
func (c *checker) isRefusedByCDN(ctx context.Context, f forgery, entry auditEntry) bool {
	if !f.isCDNs {
		return false
	}
	claims := []string{f.address, entry.IPAddress}
	if c.clientIP.IsValid() { // under ipv6_prefix, the entry has only its network
		claims = append(claims, c.clientIP.String())
	}
	for _, address := range claims {
		if !tenant.IsRefused(c.try(ctx, f.claiming(address))) {
			return false
		}
	}
	return true
}

// remedyFor is for a forgery that was believed.
func remedyFor(f forgery) string {
	remedy := "client_ip_header must name a header that the proxy in front sets: have it overwrite " + f.name + ", or name another."
	if f.name == "X-Forwarded-For" {
		remedy = "The proxy in front must append to X-Forwarded-For or overwrite it, and trusted_hops must not exceed the proxies that append."
	}
	return remedy + " That proxy must not itself believe anybody's header, as nginx does with set_real_ip_from 0.0.0.0/0: list only your own proxies there." +
		" A TCP balancer sets no header: give it and Caddy the PROXY protocol, and take it out of trusted_proxies." +
		" If the edge trusts this machine by mistake, set 'trust_private off' and narrow trusted_proxies." +
		" --allow forwarded_for fits only if it is meant to trust this machine, and check passes without that from outside."
}
