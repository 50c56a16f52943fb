package lint

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddy-contember/caddy-contember/internal/proxies"
)

// route is a caddyhttp.Route whose matchers and handlers have been decoded.
type route struct {
	match         matcherSets
	errorStatuses []int // of its matchers
	group         string
	terminal      bool
	inErrors      bool
	isTop         bool   // it is among the server's own routes or error routes
	label         string // of such a route: its addresses, as the start of a message
	handlers      []*handler
	size          int // the handlers, paths and hosts in it, at any depth, apart from those of the routes that it invokes
	effect        int // see effects.go

	// In an expanded site.
	list   *routeList // that it is in
	index  int
	steers bool // which way a request goes on depends on whether it takes this route
}

func (r *route) isSite() bool { return r.isTop && r.terminal }

// routeList is a list of routes with an index by path. A site with thousands of paths
// has as many sample requests, which therefore must not each visit every route.
type routeList struct {
	routes []*route
	parent *handler // that holds them; nil at the top of a site

	// The routes that matter to a check, by the text with which their paths must start.
	byPrefix      map[string][]int
	prefixLengths []int
}

func newRouteList(routes []*route) *routeList {
	list := &routeList{routes: routes, byPrefix: make(map[string][]int)}
	for i, r := range routes {
		r.list = list
		r.index = i
		r.steers = r.group != "" || r.terminal || slices.ContainsFunc(r.handlers, (*handler).steers)
		if !r.matters() {
			continue
		}
		for _, prefix := range r.match.pathPrefixes() {
			list.byPrefix[prefix] = append(list.byPrefix[prefix], i)
			if at, found := slices.BinarySearch(list.prefixLengths, len(prefix)); !found {
				list.prefixLengths = slices.Insert(list.prefixLengths, at, len(prefix))
			}
		}
	}
	return list
}

// matters reports whether r can change what a check sees. A route in a group does so
// by keeping requests from the group's other routes.
func (r *route) matters() bool {
	return r.group != "" || slices.ContainsFunc(r.handlers, (*handler).matters)
}

// next returns the first route from an index on that matters and may match path, or nil.
func (list *routeList) next(from int, path string) (first *route) {
	path = strings.ToLower(path)
	for _, length := range list.prefixLengths {
		if length > len(path) {
			continue
		}
		indexes := list.byPrefix[path[:length]]
		i, _ := slices.BinarySearch(indexes, from)
		if i == len(indexes) {
			continue
		}
		if first == nil || indexes[i] < first.index {
			first = list.routes[indexes[i]]
		}
	}
	return first
}

// routeReader reads one server's routes.
//
// Caddy has no hook that calls a handler once the whole config has loaded, and "caddy
// validate" only provisions. So routes are read in the middle of loading, when the
// earlier ones have modules and the later ones still have JSON.
type routeReader struct {
	settingsOf SettingsOf
}

// read leaves each invoke as it is, and makes no index. expander does both for a site.
func (rr routeReader) read(sources caddyhttp.RouteList) *routeList {
	list := new(routeList)
	for _, source := range sources {
		r := &route{match: readMatchers(source.MatcherSets, source.MatcherSetsRaw), group: source.Group, terminal: source.Terminal}
		for _, m := range r.match.all() {
			r.size += max(len(m.paths), len(m.hosts), 1)
			r.errorStatuses = append(r.errorStatuses, m.errorStatuses()...)
		}
		for _, module := range source.Handlers {
			config, _ := json.Marshal(module) // it came from JSON
			rr.addHandler(r, module, config)
		}
		for _, raw := range source.HandlersRaw {
			if module, ok := decodeInline("http.handlers", "handler", raw).(caddyhttp.MiddlewareHandler); ok {
				rr.addHandler(r, module, raw)
			}
		}
		list.routes = append(list.routes, r)
	}
	return list
}

func (rr routeReader) addHandler(r *route, module caddyhttp.MiddlewareHandler, config json.RawMessage) {
	h := &handler{
		module:   module,
		name:     caddy.GetModuleName(module),
		config:   config,
		settings: rr.settingsOf(module),
		answers:  proxies.Answers(module),
		isPlugin: proxies.IsPlugin(module),
		route:    r,
	}
	switch module := module.(type) {
	case *caddyhttp.Subroute:
		h.lists = []*routeList{rr.read(module.Routes)}
		h.config = nil // it has nothing but routes
	case *headers.Handler:
		h.undoesPrivate = module.Response != nil && undoesPrivate(module.Response)
	case *intercept.Intercept:
		h.lists = rr.readResponses(module.HandleResponse)
	case *reverseproxy.Handler:
		h.upstreams = upstreamNames(module)
		h.lists = rr.readResponses(module.HandleResponse)
	}
	h.clientIPReader = clientIPReader(h)
	h.dropsCredential = overwritesHeader(h.headerOps(), "Authorization")
	r.handlers = append(r.handlers, h)
	r.size++
	for _, list := range h.lists {
		r.size += sizeOf(list.routes)
	}
}

func (rr routeReader) readResponses(responses []caddyhttp.ResponseHandler) (lists []*routeList) {
	for _, response := range responses {
		if response.StatusCode == "" {
			lists = append(lists, rr.read(response.Routes))
		}
	}
	return lists
}

func sizeOf(routes []*route) (size int) {
	for _, r := range routes {
		size += r.size
	}
	return size
}

// decode returns a module that is not provisioned, and so good only for reading.
// Errors are for Caddy to report, when it gets that far.
func decode(id string, raw json.RawMessage) any {
	info, err := caddy.GetModule(id)
	if err != nil {
		return nil
	}
	module := info.New()
	_ = json.Unmarshal(raw, module)
	return module
}

// decodeInline is decode for a module whose name is a field of its JSON.
func decodeInline(namespace, field string, raw json.RawMessage) any {
	var fields map[string]json.RawMessage
	var name string
	if json.Unmarshal(raw, &fields) != nil || json.Unmarshal(fields[field], &name) != nil {
		return nil
	}
	return decode(namespace+"."+name, raw)
}

// allRoutes lists routes, and then those in them at any depth.
func allRoutes(routes []*route) []*route {
	all := slices.Clone(routes)
	for _, h := range allHandlers(routes...) {
		for _, list := range h.lists {
			all = append(all, list.routes...)
		}
	}
	return all
}

// allHandlers lists the handlers in routes, at any depth and in order.
func allHandlers(routes ...*route) []*handler { return appendHandlers(nil, routes) }

func appendHandlers(all []*handler, routes []*route) []*handler {
	for _, r := range routes {
		for _, h := range r.handlers {
			all = append(all, h)
			for _, list := range h.lists {
				all = appendHandlers(all, list.routes)
			}
		}
	}
	return all
}
