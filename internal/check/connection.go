package check

import (
	"context"
	"net/http/httptrace"
	"net/netip"

	"github.com/caddy-contember/caddy-contember/internal/chain"
)

// connection is the one that has carried a call to the edge.
type connection struct {
	local, remote netip.Addr
	byName        bool // --edge has a host name, not an address
}

// trace returns a context whose call fills c in.
func (c *connection) trace(ctx context.Context) context.Context {
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(hostPort string) {
			_, isAddress := chain.ParseAddress(hostPort)
			c.byName = !isAddress
		},
		GotConn: func(info httptrace.GotConnInfo) {
			c.local, _ = chain.ParseAddress(info.Conn.LocalAddr().String()) // it is TCP
			c.remote, _ = chain.ParseAddress(info.Conn.RemoteAddr().String())
		},
	})
}

// proxyMayHave reports whether a proxy at the other end could be recorded with this address too.
func (c *connection) proxyMayHave(recorded netip.Addr) bool {
	// Debian gives a machine's own name 127.0.1.1. Calls to that come from 127.0.0.1, as do those of a proxy there.
	isOwnName := c.byName && c.remote.IsLoopback()
	return prefixBits(recorded, c.remote) > 0 || isOwnName && recorded.IsLoopback()
}
