package lint

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"reflect"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/client"
)

// server is a caddyhttp.Server whose routes have been read, each named route once.
type server struct {
	*caddyhttp.Server
	routes, errors []*route
	named          map[string]*route
	handlers       []*handler         // of all those
	summaries      map[string]summary // of the named routes

	mayTrust, trustsAll bool
	sharedNames         map[string]bool // see findSharedNames
}

func readServer(source *caddyhttp.Server, settingsOf SettingsOf) *server {
	reader := routeReader{settingsOf}
	s := &server{
		Server:    source,
		routes:    reader.read(source.Routes).routes,
		named:     make(map[string]*route),
		summaries: make(map[string]summary),
		mayTrust:  serverMayTrust(source),
		trustsAll: serverTrustsAll(source),
	}
	if source.Errors != nil {
		s.errors = reader.read(source.Errors.Routes).routes
	}
	for name, route := range source.NamedRoutes {
		s.named[name] = reader.read(caddyhttp.RouteList{*route}).routes[0]
	}
	for _, r := range s.errors {
		r.inErrors = true
	}
	for _, r := range slices.Concat(s.routes, s.errors) {
		r.isTop = true
		r.label = siteLabel(source, r)
	}
	s.handlers = allHandlers(slices.Concat(s.routes, s.errors, s.namedRoutes())...)
	s.sharedNames = s.findSharedNames()
	return s
}

func (s *server) namedRoutes() []*route { return slices.Collect(maps.Values(s.named)) }

// summary describes some routes together with the named routes that they invoke.
type summary struct {
	size    int // as in route, with only the largest of the named routes
	hasOurs bool
}

func (s *server) summarize(routes ...*route) (all summary) {
	for _, h := range allHandlers(routes...) {
		all.hasOurs = all.hasOurs || h.isOurs()
		name, invokes := h.invokes()
		if !invokes || s.named[name] == nil {
			continue
		}
		if _, isKnown := s.summaries[name]; !isKnown {
			s.summaries[name] = summary{hasOurs: true} // a circle may lead anywhere
			s.summaries[name] = s.summarize(s.named[name])
		}
		all.size = max(all.size, s.summaries[name].size)
		all.hasOurs = all.hasOurs || s.summaries[name].hasOurs
	}
	all.size += sizeOf(routes)
	return all
}

// serverMayTrust reports false if a server is sure to trust no proxy. Once Caddy has
// loaded that setting, it is only in a private field.
func serverMayTrust(server *caddyhttp.Server) bool {
	source := reflect.ValueOf(server).Elem().FieldByName("trustedProxies")
	lacksSource := source.IsValid() && source.IsZero() && server.TrustedProxiesRaw == nil
	return server.TrustedProxiesUnix || !lacksSource
}

// serverTrustsAll reports whether a server's trusted_proxies are there to trust everybody. It is for
// the time of loading, when Caddy may not have got to this server yet.
func serverTrustsAll(server *caddyhttp.Server) bool {
	var static caddyhttp.StaticIPRange
	isUnloadedList := json.Unmarshal(server.TrustedProxiesRaw, &static) == nil && static.Provision(caddy.Context{}) == nil
	if isUnloadedList {
		return slices.ContainsFunc(static.GetIPRanges(nil), chain.CoversAll)
	}
	r := &http.Request{URL: new(url.URL)}
	return slices.ContainsFunc(chain.NoProxyAddresses, func(addr netip.Addr) bool { return client.ServerTrusts(server, r, addr) })
}
