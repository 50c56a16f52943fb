// Package proxies lets an edge see what the reverse_proxy handlers of its site send (watch.go),
// and tells it what else stands after it in the routes (search.go). Sealing depends on it.
package proxies

import (
	"context"
	"net"
	"net/http"
	"reflect"
	"sync"
	"weak"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
)

// Site is the routes around one edge.
type Site struct {
	server *serverSites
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

// serverSites has the edges of one server, whose routes are read once for them all.
type serverSites struct {
	server *caddyhttp.Server
	sites  map[caddyhttp.MiddlewareHandler]*Site
	once   sync.Once
}

var (
	// mu guards loading, each map of sites, and the wrapping of proxies.
	mu sync.Mutex

	// loading is for the server that has provisioned an edge last. Caddy provisions one server after another.
	loading weak.Pointer[serverSites]
)

// SiteOf is for the Provision of edge, which must be a pointer. server may be nil.
//
// The routes are not complete yet, and Caddy has no hook for the moment when they are. So
// they are read when the server accepts its first connection, before any request is in them.
// An HTTP/3 connection has no such hook either; there, the first request to an edge does it. Only
// an HTTP/3 request that passes no edge can therefore be in a proxy as its policy is wrapped.
func SiteOf(edge caddyhttp.MiddlewareHandler, server *caddyhttp.Server) *Site {
	mu.Lock()
	defer mu.Unlock()
	shared := loading.Value()
	if shared == nil || server == nil || shared.server != server {
		shared = newServerSites(server)
		loading = weak.Make(shared)
	}
	site := &Site{server: shared, layout: unknownLayout}
	shared.sites[edge] = site
	return site
}

func newServerSites(server *caddyhttp.Server) *serverSites {
	s := &serverSites{server: server, sites: make(map[caddyhttp.MiddlewareHandler]*Site)}
	if server != nil {
		server.RegisterConnContext(func(ctx context.Context, _ net.Conn) context.Context {
			s.once.Do(func() { s.read(server) })
			return ctx
		})
	}
	return s
}

// Watch sees to it that the proxies of the site report to the Watcher of a request.
func (s *Site) Watch(r *http.Request) {
	s.server.once.Do(func() { s.server.read(caddyctx.Server(r)) })
}

// Layout may be called after Watch.
func (s *Site) Layout() *Layout { return &s.layout }

func (s *serverSites) read(server *caddyhttp.Server) {
	if server == nil {
		return
	}
	mu.Lock()
	defer mu.Unlock()
	layouts, proxies := searchServer(server, s.isEdge)
	for edge, layout := range layouts {
		s.sites[edge].layout = layout
	}
	watchAll(proxies)
}

func (s *serverSites) isEdge(handler caddyhttp.MiddlewareHandler) bool {
	canBeKey := reflect.TypeOf(handler).Kind() == reflect.Pointer // a plugin may be a map
	return canBeKey && s.sites[handler] != nil
}
