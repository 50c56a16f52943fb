package proxies

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// Attempt is a proxy's try at sending a request.
type Attempt struct {
	Proxy *reverseproxy.Handler

	// The proxy's own copy of the request, which it has already rewritten. Once the upstream
	// has replied, the copy also shows what header_up has done.
	Request *http.Request
}

// IsDirect reports whether the proxy has no response route, and so answers with the upstream's body or with none.
func (a Attempt) IsDirect() bool {
	return a.Proxy != nil && !slices.ContainsFunc(a.Proxy.HandleResponse, hasRoutes)
}

// hasRoutes tells a handle_response from a replace_status.
func hasRoutes(response caddyhttp.ResponseHandler) bool { return response.StatusCode == "" }

// Watcher is told of each Attempt just before it is made, in the goroutine of the request.
// A retry is a further Attempt with the same Request.
type Watcher interface {
	Sending(Attempt)
}

// WatcherKey is the key of a Watcher in the context of a request.
type WatcherKey struct{}

// watchingSelector wraps the load balancing policy of a proxy, and leaves each choice to that.
//
// A proxy rewrites a private copy of the request, so under "rewrite /tenant" no handler can see
// that /content/a/b went to the Tenant API. The policy gets that copy. So does the transport,
// but health checks are using that by the time we could wrap it.
type watchingSelector struct {
	policy reverseproxy.Selector
	proxy  *reverseproxy.Handler
}

func (s *watchingSelector) Select(pool reverseproxy.UpstreamPool, r *http.Request, w http.ResponseWriter) *reverseproxy.Upstream {
	if watcher, ok := r.Context().Value(WatcherKey{}).(Watcher); ok {
		watcher.Sending(Attempt{s.proxy, r})
	}
	return s.policy.Select(pool, r, w)
}

func watchAll(proxies []*reverseproxy.Handler) {
	for _, proxy := range proxies {
		// Only requests read these settings. Health checks, which are running by now, read the proxy's own fields.
		settings := proxy.LoadBalancing
		if _, isWatched := settings.SelectionPolicy.(*watchingSelector); !isWatched {
			settings.SelectionPolicy = &watchingSelector{settings.SelectionPolicy, proxy}
		}
	}
}
