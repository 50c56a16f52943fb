package check

import (
	"cmp"
	"fmt"
	"net/netip"
)

// auditEntry is what the engine recorded of the probe.
type auditEntry struct {
	IPAddress string
	UserAgent string
	Metadata  struct{ ForwarderIP, ForwarderUserAgent string }
}

// checkEntry runs the checks that read the audit entry.
func (c *checker) checkEntry(entry auditEntry) {
	const useHandler = "Reach the engine through contember_proxy, and let no header_up set client headers. " +
		"If client_ip_header or user_agent_from names such a header, the proxy in front must overwrite it, and check must run from outside."
	client, forwarder := entry.IPAddress, entry.Metadata.ForwarderIP
	c.report.ClientIP, c.report.ForwarderIP = c.engine.Redact(client), c.engine.Redact(forwarder)

	// No query tells a permanent key's flag, but only with it is a forwarder recorded.
	flagged := forwarder != "" || entry.Metadata.ForwarderUserAgent != ""
	switch {
	case flagged:
		c.pass("flag", "the key has trustForwardedClientInfo")
	case entry.UserAgent == realUserAgent: // the edge sent the client's User-Agent, not its own
		c.warn("flag", "the key lacks trustForwardedClientInfo, and 'forwarder off' makes up for it; that forged client headers are stripped stays unproven",
			"This works, but no forwarder, country or private client is recorded. For those, switch to a key from create-key and remove 'forwarder off'.")
	default:
		c.fail("flag", "the key lacks trustForwardedClientInfo, so the engine ignores the edge's client headers",
			"The flag cannot be added later. Switch to a key from create-key, or set 'forwarder off'.")
	}

	switch {
	case client == forgedIP || entry.UserAgent == forgedUserAgent:
		c.fail("forged_headers", "the engine recorded a forged X-Contember-Client-* header", useHandler)
	case c.isForged(forwarder) && forwarder != client:
		c.fail("forged_headers", "the engine recorded a forged X-Forwarded-For as the forwarder", useHandler)
	case c.isForged(client):
		c.record("forged_headers", Skip, "not proven: the entry has an address that check has forged", "")
	case flagged:
		c.pass("forged_headers", "the forged client headers were discarded")
	} // Without the flag the engine ignores them, which proves nothing about the edge.

	if entry.UserAgent == realUserAgent {
		c.pass("user_agent", "the client's User-Agent arrived")
	} else {
		c.fail("user_agent", fmt.Sprintf("the User-Agent was recorded as %q, not %q", entry.UserAgent, realUserAgent),
			"Mend any failure above. If this stays, a proxy in front of the edge replaces the User-Agent.")
	}

	c.checkEdgeAddress(client, forwarder)
}

// checkEdgeAddress looks for an edge whose X-Forwarded-For the engine may ignore.
func (c *checker) checkEdgeAddress(client, forwarder string) {
	seen := cmp.Or(forwarder, client)
	addr, err := netip.ParseAddr(seen)
	switch {
	// The engine's rule, which leaves out link-local IPv4 that is mapped. It takes no
	// such address from X-Forwarded-For, so this one is the socket's.
	case addr.IsLoopback() || addr.IsPrivate() || addr.IsLinkLocalUnicast() && !addr.Is4In6():
		c.pass("edge_address", "the engine sees the edge at "+seen+", which it trusts by itself")
	// With 'forwarder off' it may be the client's, but the edge never writes mapped IPv4.
	case err != nil || c.isForged(seen) || seen == client && !addr.Is4In6():
		c.record("edge_address", Skip, "not proven: the entry does not show the edge's own address", "")
	default:
		c.warn("edge_address", "the engine sees the edge at the public address "+seen+"; unless it trusts that, it records unflagged sessions as the edge",
			"Unless you have done so, set on the engine: CONTEMBER_HTTP_TRUSTED_PROXIES="+addr.WithZone("").String())
	}
}
