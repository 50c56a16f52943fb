package proxies

import (
	"context"
	"fmt"
	"net/http"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

type routes = caddyhttp.RouteList

type pluginHandler struct{ caddyhttp.MiddlewareHandler }

var (
	edge    = &caddyhttp.VarsMiddleware{} // stands for the handler whose site is searched
	plugin  = &pluginHandler{}
	respond = &caddyhttp.StaticResponse{}
)

// searchAround returns what an edge learns at the first connection, and the proxies that are watched.
func searchAround(edge caddyhttp.MiddlewareHandler, server *caddyhttp.Server) (Layout, []*reverseproxy.Handler) {
	layouts, proxies := searchServer(server, func(handler caddyhttp.MiddlewareHandler) bool { return handler == edge })
	if layout, found := layouts[edge]; found {
		return layout, proxies
	}
	return unknownLayout, proxies
}

func route(handlers ...caddyhttp.MiddlewareHandler) caddyhttp.Route {
	return caddyhttp.Route{Handlers: handlers}
}

func sometimes(r caddyhttp.Route) caddyhttp.Route {
	r.MatcherSets = caddyhttp.MatcherSets{{caddyhttp.MatchPath{"/x"}}}
	return r
}

func inGroup(r caddyhttp.Route) caddyhttp.Route {
	r.Group = "handle"
	return r
}

func terminal(r caddyhttp.Route) caddyhttp.Route {
	r.Terminal = true
	return r
}

func blocks(responses []caddyhttp.Route) (handlers []caddyhttp.ResponseHandler) {
	for _, response := range responses {
		handlers = append(handlers, caddyhttp.ResponseHandler{Routes: routes{response}})
	}
	return handlers
}

// proxy has a handle_response for each route.
func proxy(responses ...caddyhttp.Route) *reverseproxy.Handler {
	return &reverseproxy.Handler{HandleResponse: blocks(responses)}
}

func intercepting(responses ...caddyhttp.Route) *intercept.Intercept {
	return &intercept.Intercept{HandleResponse: blocks(responses)}
}

func withErrors(usual, failed caddyhttp.Route) *caddyhttp.Subroute {
	return &caddyhttp.Subroute{Routes: routes{usual}, Errors: &caddyhttp.HTTPErrorConfig{Routes: routes{failed}}}
}

func invoke(name string) *caddyhttp.Invoke { return &caddyhttp.Invoke{Name: name} }

var named = map[string]*caddyhttp.Route{
	"edge":   new(route(edge)),
	"plugin": new(route(plugin)),
	"outer":  new(route(plugin, invoke("inner"))),
	"inner":  new(route(&caddyhttp.Subroute{Routes: routes{route(edge), sometimes(route(invoke("outer")))}})),
	"circle": new(route(&caddyhttp.Subroute{Routes: routes{sometimes(route(invoke("circle"), plugin)), route(edge)}})),
}

func TestTheSearchFindsWhatCanRunAfterTheEdge(t *testing.T) {
	statusOnly := &reverseproxy.Handler{HandleResponse: []caddyhttp.ResponseHandler{{StatusCode: "200"}}}
	for want, sites := range map[bool]map[string]routes{
		true: {
			"in the same route":                      {route(edge, plugin)},
			"behind a proxy with a matcher":          {route(edge), sometimes(route(proxy())), route(plugin)},
			"in a second response route":             {route(edge, proxy(route(respond), route(plugin)))},
			"behind a response route that goes on":   {route(edge, proxy(route(respond), route()), plugin)},
			"behind the edge's response route":       {route(proxy(route(edge), route(respond))), route(plugin)},
			"in an intercept":                        {route(edge, intercepting(route(plugin)), proxy())},
			"in a subroute's error route":            {route(edge, withErrors(route(proxy()), route(plugin)))},
			"behind error routes that go on":         {route(edge, withErrors(route(proxy()), route())), route(plugin)},
			"behind the edge's error route":          {route(withErrors(route(proxy()), route(edge))), route(plugin)},
			"behind a handle that may be passed":     {route(edge), inGroup(route(proxy())), route(plugin)},
			"in a second handle":                     {route(edge), inGroup(route(proxy())), inGroup(route(plugin))},
			"in a handle, after the edge's next use": {inGroup(route(edge)), route(invoke("edge")), inGroup(route(plugin))},
			"behind Early Hints":                     {route(edge, &caddyhttp.StaticResponse{StatusCode: "103"}, plugin)},
			"behind what may be Early Hints":         {route(edge, &caddyhttp.StaticResponse{StatusCode: "{a}"}, plugin)},
			"behind pass_thru":                       {route(edge, &fileserver.FileServer{PassThru: true}, plugin)},
			"in a named route":                       {route(invoke("plugin"), edge, invoke("plugin"))},
			"after a second invoke":                  {terminal(route(invoke("edge"), proxy())), terminal(route(invoke("edge"), plugin))},
			"in a circle":                            {route(invoke("circle"), proxy())},
			"at the start of a circle":               {route(invoke("outer"), proxy())},
			"if the edge is not there":               {route(proxy())},
		},
		false: {
			"before the edge":                        {route(plugin, edge)},
			"behind a proxy":                         {route(edge, proxy()), route(plugin)},
			"behind replace_status":                  {route(edge, statusOnly), route(plugin)},
			"behind a file_server":                   {route(edge, &fileserver.FileServer{}), route(plugin)},
			"behind response routes that answer":     {route(edge, proxy(route(respond), route(&reverseproxy.CopyResponseHandler{}))), route(plugin)},
			"in a response route beside the edge's":  {route(proxy(route(edge), route(plugin)))},
			"behind the intercept that has the edge": {route(intercepting(route(edge)), plugin)},
			"in the error route around the edge":     {route(withErrors(route(edge), route(plugin)))},
			"in another handle":                      {inGroup(route(edge)), inGroup(route(plugin))},
			"in another site":                        {terminal(route(edge)), route(plugin)},
		},
	} {
		for name, site := range sites {
			for _, server := range []*caddyhttp.Server{{Routes: site}, {Errors: &caddyhttp.HTTPErrorConfig{Routes: site}}} {
				server.NamedRoutes = named
				if layout, _ := searchAround(edge, server); layout.HasPlugin != want {
					t.Errorf("a plugin %s: found %t", name, layout.HasPlugin)
				}
			}
		}
	}
}

func TestAllProxiesOfTheSiteCountWhereverTheSearchEnds(t *testing.T) {
	setsKey := proxy()
	setsKey.Headers = &headers.Handler{Request: &headers.HeaderOps{Set: http.Header{"authorization": {"Bearer a"}}}}
	layout, found := searchAround(edge, &caddyhttp.Server{Routes: routes{
		terminal(route(proxy())), terminal(route(proxy(), edge, respond, setsKey)), terminal(route(proxy())),
	}})
	if len(found) != 2 || found[1] != setsKey || !layout.SetsAuthorization {
		t.Errorf("found %v and %+v", found, layout)
	}
	layout, _ = searchAround(edge, &caddyhttp.Server{Routes: routes{terminal(route(edge, proxy())), terminal(route(setsKey))}})
	if layout != (Layout{}) {
		t.Errorf("another site gave %+v", layout)
	}
}

func TestNamedRoutesThatMultiplyAreSearchedInFull(t *testing.T) {
	server := &caddyhttp.Server{Routes: routes{route(edge, invoke("0"))}, NamedRoutes: map[string]*caddyhttp.Route{"60": new(route(proxy(route())))}}
	for i := range 60 {
		next := invoke(fmt.Sprint(i + 1))
		server.NamedRoutes[fmt.Sprint(i)] = new(route(next, next))
	}
	if layout, found := searchAround(edge, server); layout != (Layout{}) || len(found) != 1 {
		t.Errorf("found %v and %+v", found, layout)
	}
}

// mapHandler cannot be the key of a map.
type mapHandler map[string]string

func (mapHandler) ServeHTTP(http.ResponseWriter, *http.Request, caddyhttp.Handler) error { return nil }

func TestEachEdgeOfAServerGetsItsOwnLayout(t *testing.T) {
	server := &caddyhttp.Server{NamedRoutes: make(map[string]*caddyhttp.Route)}
	var edges [4]caddyhttp.VarsMiddleware
	var sites [4]*Site
	for i := range edges {
		sites[i] = SiteOf(&edges[i], server)
	}
	setsKey := &headers.Handler{Request: &headers.HeaderOps{Set: http.Header{"Authorization": {"Bearer a"}}}}
	server.NamedRoutes["shared"] = new(route(&edges[2]))
	server.Routes = routes{
		terminal(route(&edges[0], mapHandler{}, &edges[1], respond)),
		terminal(route(invoke("shared"))),
		terminal(route(setsKey, invoke("shared"))),
	}
	sites[1].Watch(new(http.Request).WithContext(context.WithValue(t.Context(), caddyhttp.ServerCtxKey, server)))
	for i, want := range []Layout{{HasPlugin: true}, {}, {SetsAuthorization: true}, unknownLayout} {
		if got := *sites[i].Layout(); got != want {
			t.Errorf("edge %d has %+v", i, got)
		}
	}
}
