package lint

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// handler is one handler of a route. Its methods say what it does to a request.
type handler struct {
	module    caddyhttp.MiddlewareHandler
	edge      *Edge // nil for any other handler
	route     *route
	inner     []*route   // of a subroute, or the named route that it invokes
	responses [][]*route // of a proxy's handle_response blocks
}

// is goes by the module's name, which spares an import of its package.
func (h *handler) is(names ...string) bool {
	return slices.Contains(names, caddy.GetModuleName(h.module))
}

// answers reports whether h ends a request. A proxy's response routes may go on.
func (h *handler) answers() bool {
	return h.is("reverse_proxy", "static_response", "error", "file_server", "metrics", "copy_response") && h.status() != http.StatusEarlyHints
}

// status is that of a fixed reply, or 0. An abort counts as a refusal.
func (h *handler) status() (status int) {
	switch module := h.module.(type) {
	case *caddyhttp.StaticResponse:
		if status, _ = strconv.Atoi(module.StatusCode.String()); module.Abort {
			status = http.StatusForbidden
		}
	case *caddyhttp.StaticError:
		status, _ = strconv.Atoi(module.StatusCode.String())
	}
	return status
}

func (h *handler) strippedPrefix() string {
	if module, ok := h.module.(*rewrite.Rewrite); ok && module.StripPathPrefix != "" {
		return "/" + strings.Trim(strings.ToLower(module.StripPathPrefix), "/")
	}
	return ""
}

func (h *handler) dropsCredential() bool {
	module, _ := h.module.(*headers.Handler)
	return overridesCredential(module)
}

func overridesCredential(module *headers.Handler) bool {
	return module != nil && module.Request != nil && slices.ContainsFunc(
		slices.AppendSeq(slices.Clone(module.Request.Delete), maps.Keys(module.Request.Set)),
		func(name string) bool { return name == "*" || strings.EqualFold(name, "Authorization") })
}

// proxy returns nil for any other handler.
func (h *handler) proxy() *reverseproxy.Handler {
	proxy, _ := h.module.(*reverseproxy.Handler)
	return proxy
}

// isAuthGate reports whether h is what forward_auth expands to.
func (h *handler) isAuthGate() bool {
	return h.responses != nil && h.proxy().Rewrite != nil && h.proxy().Rewrite.Method == http.MethodGet
}

func sameUpstream(a, b *handler) bool {
	return slices.ContainsFunc(strings.Fields(upstreams(a)), func(address string) bool {
		return slices.Contains(strings.Fields(upstreams(b)), address)
	})
}

// upstreams returns a proxy's addresses as a Caddyfile has them.
func upstreams(h *handler) string {
	proxy := h.proxy()
	transport, loaded := proxy.Transport.(*reverseproxy.HTTPTransport)
	if !loaded {
		transport, _ = decode("http.reverse_proxy.transport.http", proxy.TransportRaw).(*reverseproxy.HTTPTransport)
	}
	var addresses []string
	for _, upstream := range proxy.Upstreams {
		if transport.TLS != nil {
			addresses = append(addresses, "https://"+upstream.Dial)
		} else {
			addresses = append(addresses, upstream.Dial)
		}
	}
	return cmp.Or(strings.Join(addresses, " "), "<dynamic>")
}

// hasOwnProxy reports whether a proxy follows h in its route, as with contember_proxy.
func (h *handler) hasOwnProxy() bool {
	after := h.route.handlers[slices.Index(h.route.handlers, h)+1:]
	return len(after) > 0 && after[0].proxy() != nil
}
