package lint

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// handler is one handler of a route. Its methods say what it does to a request.
type handler struct {
	module   caddyhttp.MiddlewareHandler
	name     string // of the module; comparing names saves importing each module's package
	config   []byte
	settings *Settings // nil unless it is ours
	route    *route
	effect   int // see effects.go

	answers         bool // it ends a request, though a proxy's response routes may go on
	isPlugin        bool
	undoesPrivate   bool
	dropsCredential bool // it removes or overwrites Authorization; in an expanded site, with anything but the backend key
	clientIPReader  string
	lists           []*routeList // the routes of a block, or the handle_response blocks of a proxy or an intercept
	upstreams       []string     // of a proxy

	// In an expanded site.
	work     *budget // each method that loops spends it, so that a check which calls one in a loop is bounded too
	position int     // among the site's handlers

	// What the simulator has found.
	requests   []*sampleRequest  // that got here, some more than once
	shadowedBy []*handler        // the engine's proxies that answer requests which would match here
	earlier    map[*handler]bool // for an edge: what some request has passed before it
	next       []*handler        // for an edge: the proxies and the edges that get its requests
}

func (h *handler) gets(such func(sampleRequest) bool) bool {
	h.work.spend(costLookup + 2*len(h.requests))
	return slices.ContainsFunc(h.requests, func(r *sampleRequest) bool { return such(*r) })
}

// cost is that of reading the settings of h, and the matchers of its route.
func (h *handler) cost() int {
	cost := costLookup + len(h.config)/4
	for _, set := range h.route.match {
		for _, m := range set {
			cost += m.cost
		}
	}
	return cost
}

func (h *handler) isReached() bool { return len(h.requests) > 0 }

func (h *handler) isBlock() bool {
	return h.lists != nil && (h.name == "subroute" || h.name == "invoke")
}
func (h *handler) isOurs() bool  { return h.settings != nil }
func (h *handler) isEdge() bool  { return h.isOurs() && h.settings.IsEdge }
func (h *handler) isKeyed() bool { return h.isOurs() && h.settings.Keyed }

// invokes returns the name of a named route.
func (h *handler) invokes() (name string, ok bool) {
	module, ok := h.module.(*caddyhttp.Invoke)
	if !ok {
		return "", false
	}
	return module.Name, true
}

func (h *handler) isUnreadInvoke() bool { return h.name == "invoke" && h.lists == nil }

// following returns the handlers after h in its route.
func (h *handler) following() []*handler {
	return h.route.handlers[h.index()+1:]
}

// index is that of h in its route.
func (h *handler) index() int {
	h.work.spend(1 + len(h.route.handlers)/8)
	return slices.Index(h.route.handlers, h)
}

// block returns the handler that holds the route of h, or nil at the top of a site.
func (h *handler) block() *handler {
	h.work.spend(1)
	return h.route.list.parent
}

// isInResponseRoute reports whether h is, at any depth, in the handle_response of a proxy.
func (h *handler) isInResponseRoute() bool {
	block := h.block()
	return block != nil && (block.proxy() != nil || block.isInResponseRoute())
}

// matters reports whether h can change what a check sees.
func (h *handler) matters() bool {
	isChecked := h.name == "file_server" || h.clientIPReader != "" || h.headerOps() != nil || h.allowsCaching()
	holdsRoutesThatMatter := slices.ContainsFunc(h.lists, func(list *routeList) bool { return len(list.byPrefix) > 0 })
	return h.steers() || isChecked || holdsRoutesThatMatter
}

// steers reports whether h can end a request, or change the sampleRequest that it passes on.
func (h *handler) steers() bool {
	rewrites := h.strippedPrefix() != "" || h.fixedPath() != "" || h.dropsCredential
	holdsRoutesThatSteer := slices.ContainsFunc(h.lists, func(list *routeList) bool {
		return slices.ContainsFunc(list.routes, func(r *route) bool { return r.steers })
	})
	return h.isOurs() || h.answers || h.mayRefuse() || h.limitsBody() || rewrites || holdsRoutesThatSteer
}

// status is that of a fixed reply, or 0. An abort counts as a refusal.
func (h *handler) status() (status int) {
	switch module := h.module.(type) {
	case *caddyhttp.StaticResponse:
		status, _ = strconv.Atoi(module.StatusCode.String())
		if module.Abort {
			status = http.StatusForbidden
		}
	case *caddyhttp.StaticError:
		status, _ = strconv.Atoi(module.StatusCode.String())
		status = cmp.Or(status, http.StatusInternalServerError)
	}
	return status
}

func (h *handler) aborts() bool {
	module, ok := h.module.(*caddyhttp.StaticResponse)
	return ok && module.Abort
}

// errorStatuses are those with which a guard can send a request to the error routes; 0 is any.
func (h *handler) errorStatuses() []int {
	switch {
	case h.name == "error":
		return []int{h.status()}
	case h.name == "authentication":
		return []int{http.StatusUnauthorized}
	case h.isForwardAuth(): // when its service is down
		return []int{http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout}
	case h.isPlugin:
		return []int{0}
	default:
		return nil
	}
}

// refuses reports whether h answers every request with an error.
func (h *handler) refuses() bool { return h.status() >= http.StatusBadRequest }

// mayRefuse reports whether h decides for each request if it goes on. What a plugin
// does is unknown, so it counts as such a guard.
func (h *handler) mayRefuse() bool {
	return h.name == "authentication" || h.isForwardAuth() || h.isPlugin
}

// refusesAny reports whether h refuses all requests, or may refuse some.
func (h *handler) refusesAny() bool { return h.refuses() || h.mayRefuse() }

func (h *handler) limitsBody() bool { return h.name == "request_body" }

// guardName names a guard in a message.
func (h *handler) guardName() string {
	switch {
	case h.isForwardAuth():
		return "forward_auth " + h.target()
	case h.aborts():
		return "abort"
	case h.refuses():
		return "a refusal with status " + strconv.Itoa(h.status())
	case h.limitsBody():
		return "a request_body limit"
	case h.name == "authentication":
		return "authentication (basic_auth, or a plugin's)"
	default:
		return "the plugin handler " + h.name
	}
}

func (h *handler) strippedPrefix() string {
	if module, ok := h.module.(*rewrite.Rewrite); ok && module.StripPathPrefix != "" {
		return "/" + strings.Trim(strings.ToLower(module.StripPathPrefix), "/")
	}
	return ""
}

// fixedPath returns the path to which h rewrites each request that it gets, or "".
func (h *handler) fixedPath() string {
	module, ok := h.module.(*rewrite.Rewrite)
	if !ok {
		return ""
	}
	path, _, _ := strings.Cut(module.URI, "?")
	if !strings.HasPrefix(path, "/") || strings.Contains(path, "{") {
		return ""
	}
	return path
}

// isUnknownRewrite reports whether h is a rewrite that the simulator does not follow.
func (h *handler) isUnknownRewrite() bool { return h.name == "rewrite" && h.strippedPrefix() == "" }

// proxy returns nil for any other handler.
func (h *handler) proxy() *reverseproxy.Handler {
	proxy, _ := h.module.(*reverseproxy.Handler)
	return proxy
}

// isForwardAuth reports whether h is what forward_auth expands to.
func (h *handler) isForwardAuth() bool {
	proxy := h.proxy()
	asksWithGet := proxy != nil && proxy.Rewrite != nil && proxy.Rewrite.Method == http.MethodGet
	return asksWithGet && h.lists != nil
}

// forwards reports whether h is a proxy that serves requests, and is no guard.
func (h *handler) forwards() bool { return h.proxy() != nil && !h.isForwardAuth() }

// isShortcutProxy reports whether h is the second half of what contember_proxy expands to: a
// proxy with a transport, directly after an edge with the presets. Whoever writes all that
// with the two directives has written the same config.
func (h *handler) isShortcutProxy() bool {
	i := h.index()
	if i == 0 || h.proxy() == nil {
		return false
	}
	previous := h.route.handlers[i-1]
	return previous.isEdge() && previous.settings.HasPresets && h.proxy().TransportRaw != nil
}
