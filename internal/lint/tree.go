package lint

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// route is a caddyhttp.Route with its modules at hand.
//
// Caddy gives a handler no turn after the config has loaded, and none at all under
// "caddy validate". So routes are read in the middle of loading, when the earlier
// ones have modules and the later ones still have JSON.
type route struct {
	match    caddyhttp.MatcherSets
	group    string
	terminal bool
	first    *route // of the list that it is in
	handlers []*handler
}

// readRoutes reads list. named has the routes that it may invoke.
func readRoutes(list caddyhttp.RouteList, named map[string]*caddyhttp.Route) (routes []*route) {
	for _, source := range list {
		r := &route{match: matcherSets(source.MatcherSets, source.MatcherSetsRaw), group: source.Group, terminal: source.Terminal}
		for _, module := range handlerModules(source) {
			h := &handler{module: module, route: r}
			switch module := module.(type) {
			case *caddyhttp.Subroute:
				h.inner = readRoutes(module.Routes, named)
			case *caddyhttp.Invoke:
				if target := named[module.Name]; target != nil {
					others := maps.Clone(named) // they may invoke each other in a circle
					delete(others, module.Name)
					h.inner = readRoutes(caddyhttp.RouteList{*target}, others)
				}
			case *reverseproxy.Handler:
				for _, response := range module.HandleResponse {
					if response.StatusCode == "" {
						h.responses = append(h.responses, readRoutes(response.Routes, named))
					}
				}
			}
			r.handlers = append(r.handlers, h)
		}
		routes = append(routes, r)
		r.first = routes[0]
	}
	return routes
}

func handlerModules(source caddyhttp.Route) []caddyhttp.MiddlewareHandler {
	modules := slices.Clone(source.Handlers)
	for _, raw := range source.HandlersRaw {
		var head struct{ Handler string }
		_ = json.Unmarshal(raw, &head) // as in decode
		if module, ok := decode("http.handlers."+head.Handler, raw).(caddyhttp.MiddlewareHandler); ok {
			modules = append(modules, module)
		}
	}
	return modules
}

func matcherSets(loaded caddyhttp.MatcherSets, raw []caddy.ModuleMap) caddyhttp.MatcherSets {
	sets := slices.Clone(loaded)
	for _, modules := range raw {
		var set caddyhttp.MatcherSet
		for name, config := range modules {
			set = append(set, decode("http.matchers."+name, config))
		}
		sets = append(sets, set)
	}
	return sets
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

// allHandlers lists the handlers in routes, at any depth and in order.
func allHandlers(routes ...*route) (all []*handler) {
	for _, r := range routes {
		for _, h := range r.handlers {
			all = append(append(all, h), allHandlers(append(slices.Concat(h.responses...), h.inner...)...)...)
		}
	}
	return all
}

// patterns returns the paths that matchers name, negated ones too.
func patterns(sets caddyhttp.MatcherSets) (all []string) {
	for _, matcher := range slices.Concat(sets...) {
		switch matcher := matcher.(type) {
		case *caddyhttp.MatchPath:
			for _, pattern := range *matcher {
				all = append(all, strings.ToLower(pattern))
			}
		case *caddyhttp.MatchNot:
			all = append(all, patterns(matcherSets(matcher.MatcherSets, matcher.MatcherSetsRaw))...)
		}
	}
	return all
}
