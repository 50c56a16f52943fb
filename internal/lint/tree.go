package lint

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// route is a caddyhttp.Route whose matchers and handlers have been decoded.
type route struct {
	match    matcherSets
	group    string
	terminal bool
	inErrors bool
	handlers []*handler

	list  *routeList // that it is in
	index int
}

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
		if !r.matters() {
			continue
		}
		for _, prefix := range r.match.pathPrefixes() {
			list.byPrefix[prefix] = append(list.byPrefix[prefix], i)
			if !slices.Contains(list.prefixLengths, len(prefix)) {
				list.prefixLengths = append(list.prefixLengths, len(prefix))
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

const maxInvoked = 10_000 // since named routes that invoke others twice multiply

// routeReader reads one server's routes.
//
// Caddy has no hook that calls a handler once the whole config has loaded, and "caddy
// validate" only provisions. So routes are read in the middle of loading, when the
// earlier ones have modules and the later ones still have JSON.
type routeReader struct {
	named      map[string]*caddyhttp.Route
	settingsOf SettingsOf
	invoking   []string // the named routes that are being read, which may invoke each other in a circle
	invoked    int      // the named routes so far
	count      int      // the handlers so far
	inErrors   bool
}

func (rr *routeReader) read(sources caddyhttp.RouteList) *routeList {
	var routes []*route
	for _, source := range sources {
		r := &route{
			match:    readMatchers(source.MatcherSets, source.MatcherSetsRaw),
			group:    source.Group,
			terminal: source.Terminal,
			inErrors: rr.inErrors,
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
		routes = append(routes, r)
	}
	return newRouteList(routes)
}

func (rr *routeReader) addHandler(r *route, module caddyhttp.MiddlewareHandler, config json.RawMessage) {
	h := &handler{
		module:   module,
		name:     caddy.GetModuleName(module),
		settings: rr.settingsOf(module),
		route:    r,
		position: rr.count,
		requests: make(map[sampleRequest]bool),
		earlier:  make(map[*handler]string),
	}
	h.clientIPReader = clientIPReader(h, config)
	r.handlers = append(r.handlers, h)
	rr.count++

	switch module := module.(type) {
	case *caddyhttp.Subroute:
		h.lists = []*routeList{rr.read(module.Routes)}
	case *caddyhttp.Invoke:
		h.lists = rr.readNamed(module.Name)
	case *intercept.Intercept:
		h.lists = rr.readResponses(module.HandleResponse)
	case *reverseproxy.Handler:
		h.upstreams = upstreamNames(module)
		h.lists = rr.readResponses(module.HandleResponse)
	}
	for _, list := range h.lists {
		list.parent = h
	}
}

// readNamed returns nil for a named route that it does not read.
func (rr *routeReader) readNamed(name string) []*routeList {
	target := rr.named[name]
	isCircle := slices.Contains(rr.invoking, name)
	if target == nil || isCircle || rr.invoked >= maxInvoked {
		return nil
	}
	rr.invoked++
	rr.invoking = append(rr.invoking, name)
	list := rr.read(caddyhttp.RouteList{*target})
	rr.invoking = rr.invoking[:len(rr.invoking)-1]
	return []*routeList{list}
}

func (rr *routeReader) readResponses(responses []caddyhttp.ResponseHandler) (lists []*routeList) {
	for _, response := range responses {
		if response.StatusCode == "" {
			lists = append(lists, rr.read(response.Routes))
		}
	}
	return lists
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

// allHandlers lists the handlers in routes, at any depth and in order.
func allHandlers(routes ...*route) (all []*handler) {
	for _, r := range routes {
		for _, h := range r.handlers {
			all = append(all, h)
			for _, list := range h.lists {
				all = append(all, allHandlers(list.routes...)...)
			}
		}
	}
	return all
}
