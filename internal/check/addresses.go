package check

import (
	"fmt"
	"net/netip"

	"github.com/caddy-contember/caddy-contember/internal/chain"
)

// siteBits is the usual prefix of one site. A wider network also holds the provider's other customers, and
// so the network of a proxy at 2001:db8::9 looks like that of a client at 2001:db8:1::7.
const siteBits = 48

const (
	ifProxys = "If that is a proxy's address, all its users are recorded as one, and share one rate limit. "
	toProve  = "To prove it, run check from a machine outside your network, with --client-ip and the address from which the world sees that machine."
	causes   = "Mend any other failure first. If the recorded address is a proxy's, that proxy is missing from trusted_proxies, " +
		"it does not send the header that client_ip_header names, or trusted_hops is wrong. " +
		"If it is a gateway's, NAT hides the client. If it is this machine's, correct --client-ip."
)

// checkAddresses says whether the engine records the true client.
func (c *checker) checkAddresses(entry auditEntry, conn connection) {
	recorded, ok := chain.ParseAddress(entry.IPAddress)
	if !ok {
		c.fail("addresses", "the engine recorded no address", "The edge found none. Have the proxy in front of it send X-Forwarded-For, and trust that proxy.")
		return
	}
	status, message, remedy := judgeAddress(recorded, c.clientIP, conn)
	c.record("addresses", status, message, remedy)
}

// judgeAddress says whether the engine has recorded this machine. stated is --client-ip, if that was given.
func judgeAddress(recorded, stated netip.Addr, conn connection) (status Status, message, remedy string) {
	expected, source := conn.local, "this machine's end of the connection"
	if stated.IsValid() {
		expected, source = stated, "--client-ip"
	}
	bits := prefixBits(recorded, expected)
	isOther := bits == 0
	isNetwork := !isOther && recorded != expected
	message = "the engine recorded " + recorded.String()
	switch {
	case isOther:
		message += fmt.Sprintf(", not %s, which is %s", expected, source)
	case isNetwork:
		message += fmt.Sprintf(", a network of %s, which is %s", expected, source)
	default:
		message += ", which is " + source
	}

	switch {
	case isOther && !stated.IsValid():
		return Warn, "not proven: " + message, ifProxys + toProve
	case isOther && stated.Is4() != conn.remote.Is4():
		return Fail, message, "--edge could be reached only over the other IP version, so give --client-ip this machine's address of that one. " + causes
	case isOther:
		return Fail, message, causes
	case conn.proxyMayHave(recorded):
		return Warn, "not proven: " + message + ", but a proxy at --edge would have it too", ifProxys + toProve
	case isNetwork && bits < siteBits:
		return Warn, "not proven: " + message + ", but so wide a network can be a proxy's too",
			ifProxys + "To prove it, give --client-ip an IPv4 address, or set ipv6_prefix 64."
	default:
		return Pass, message, ""
	}
}

// prefixBits returns the longest ipv6_prefix under which an edge would record client like this: all its
// bits if the two are the same, and 0 if there is none.
func prefixBits(recorded, client netip.Addr) int {
	if recorded == client {
		return client.BitLen()
	}
	for bits := 127; bits > 0 && client.Is6(); bits-- {
		if netip.PrefixFrom(client, bits).Masked().Addr() == recorded {
			return bits
		}
	}
	return 0
}
