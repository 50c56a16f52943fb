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

// Answers reports whether handler ends a request, with a reply or an error, and does not call the
// next one. A proxy's response routes may still go on to that. handler need not be provisioned.
func Answers(handler caddyhttp.MiddlewareHandler) bool {
	switch caddy.GetModuleName(handler) {
	case "reverse_proxy", "copy_response", "error", "metrics":
		return true
	case "static_response":
		return fixedStatus(handler) != "103" // Early Hints
	case "file_server":
		files, ok := handler.(*fileserver.FileServer)
		return ok && !files.PassThru
	default:
		return false
	}
}

// fixedStatus returns the status of a respond as it is written, or "".
func fixedStatus(handler caddyhttp.MiddlewareHandler) string {
	if response, ok := handler.(*caddyhttp.StaticResponse); ok {
		return response.StatusCode.String()
	}
	return ""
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
