// Package proxies lets an edge see what the reverse_proxy handlers of its site send (watch.go),
// and tells it what else stands after it in the routes (search.go). Sealing depends on it.
package proxies

import (
	"context"
	"net"
	"net/http"
	"sync"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
)

// Site is the routes around one edge.
type Site struct {
	edge caddyhttp.MiddlewareHandler

	once   sync.Once
	layout Layout
}

// Layout is what the routes say before any request has passed them. Each field says what may
// happen: true is always the safe answer.
type Layout struct {
	// A request_header or a header_up, anywhere in the site, gives Authorization a value.
	SetsAuthorization bool

	// The others are about the handlers that can run after the edge.
	HasPlugin       bool // it may write any body, or hold proxies that we cannot watch
	Rewrites        bool // a rewrite, or a proxy with one
	Encodes         bool // an encode
	ReplacesReplies bool // an intercept, or the error routes of a subroute
	CopiesResponses bool // a copy_response
}

// MayAddKey reports whether a request that has not got the backend key from the edge may gain it on its way.
func (l *Layout) MayAddKey() bool { return l.SetsAuthorization || l.HasPlugin }

// unknownLayout is for an edge that is not in the routes that we can see, but in those of a plugin.
var unknownLayout = Layout{
	SetsAuthorization: true, HasPlugin: true, Rewrites: true, Encodes: true, ReplacesReplies: true, CopiesResponses: true,
}

// SiteOf is for the Provision of edge, which must be a pointer. server may be nil.
//
// The routes are not complete yet, and Caddy has no hook for the moment when they are. So
// they are read when the server accepts its first connection, before any request is in them.
// An HTTP/3 connection has no such hook either; there, the edge's first request does it. Only
// an HTTP/3 request that passes no edge can therefore be in a proxy as its policy is wrapped.
func SiteOf(edge caddyhttp.MiddlewareHandler, server *caddyhttp.Server) *Site {
	site := &Site{edge: edge, layout: unknownLayout}
	if server != nil {
		server.RegisterConnContext(func(ctx context.Context, _ net.Conn) context.Context {
			site.once.Do(func() { site.read(server) })
			return ctx
		})
	}
	return site
}

// Watch sees to it that the proxies of the site report to the Watcher of a request.
func (s *Site) Watch(r *http.Request) {
	s.once.Do(func() { s.read(caddyctx.Server(r)) })
}

// Layout may be called after Watch.
func (s *Site) Layout() *Layout { return &s.layout }

func (s *Site) read(server *caddyhttp.Server) {
	if server != nil {
		var proxies []*reverseproxy.Handler
		s.layout, proxies = searchServer(s.edge, server)
		watchAll(proxies)
	}
}
