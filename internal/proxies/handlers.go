package proxies

import (
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// IsPlugin reports whether handler is neither Caddy's nor ours, so that what it does is unknown.
func IsPlugin(handler caddyhttp.MiddlewareHandler) bool {
	name := caddy.GetModuleName(handler)
	isOurs := name == "contember" || name == "contember_client"
	pkg := reflect.Indirect(reflect.ValueOf(handler)).Type().PkgPath()
	return !isOurs && !strings.HasPrefix(pkg, "github.com/caddyserver/caddy/")
}

// RequestEdits returns the edits of a request_header, or of a proxy's header_up, or nil.
func RequestEdits(handler caddyhttp.MiddlewareHandler) *headers.HeaderOps {
	edits, _ := handler.(*headers.Handler)
	if proxy, ok := handler.(*reverseproxy.Handler); ok {
		edits = proxy.Headers
	}
	if edits == nil {
		return nil
	}
	return edits.Request
}

// endsRequest reports whether handler, which asks no upstream, is sure not to call the next one.
func endsRequest(handler caddyhttp.MiddlewareHandler) bool {
	switch handler := handler.(type) {
	case *reverseproxy.CopyResponseHandler, *caddyhttp.StaticError:
		return true
	case *caddyhttp.StaticResponse:
		status := handler.StatusCode.String()
		mayBeEarlyHints := status == "103" || strings.Contains(status, "{")
		return !mayBeEarlyHints
	case *fileserver.FileServer:
		return !handler.PassThru
	default:
		return false
	}
}

func setsAuthorization(handler caddyhttp.MiddlewareHandler) bool {
	edits := RequestEdits(handler)
	if edits == nil {
		return false
	}
	names := slices.Collect(maps.Keys(edits.Set))
	names = slices.AppendSeq(names, maps.Keys(edits.Add))
	names = slices.AppendSeq(names, maps.Keys(edits.Replace))
	return slices.ContainsFunc(names, func(name string) bool {
		mayBeAny := strings.ContainsAny(name, "*{")
		return mayBeAny || http.CanonicalHeaderKey(name) == "Authorization"
	})
}
