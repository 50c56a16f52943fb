package proxies

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
)

// reverse_proxy puts an upstream's reply into these placeholders, before header_down or any
// handler can edit it. It first deletes the headers of earlier replies.
const (
	StatusPlaceholder       = "http.reverse_proxy.status_code"
	HeaderPlaceholderPrefix = "http.reverse_proxy.header."
)

// BodySource is the set of those whose body a reply may have, once an upstream has answered.
type BodySource uint8

// The sources.
const (
	LastUpstream    BodySource = 1 << iota
	LocalHandler               // such as file_server or respond, in the upstream's place
	EarlierUpstream            // an intercept has held its reply, and sends that if its routes write no body
	Plugin                     // which may have the engine's body from elsewhere, such as a cache
)

const unknownSource = LastUpstream | LocalHandler | Plugin

// BodySource returns what the routes after the handler make of the last upstream's reply to r.
func (f *Finder) BodySource(r *http.Request) (source BodySource) {
	replacer := caddyctx.Replacer(r)
	switch {
	case !f.Placed(r):
		return unknownSource
	case f.replacesReplies && isReplacing(replacer):
		return unknownSource | EarlierUpstream
	case !f.hasResponseRoutes:
		return LastUpstream
	}

	// Matchers cannot tell any more which proxy took r, since its response route may have changed r.
	t := newTrial(r)
	for _, list := range f.lists {
		for _, c := range list {
			if t.mayHaveDialled(c.proxy) {
				source |= c.bodySource(replacer)
			}
		}
	}
	switch {
	case source == 0:
		return unknownSource
	case f.hasPlugin: // which may hold a copy_response too
		return source | LastUpstream | Plugin
	default:
		return source
	}
}

// isReplacing reports whether an intercept or an error route has taken over.
func isReplacing(replacer *caddy.Replacer) bool {
	_, intercepted := replacer.Get("http.intercept.status_code")
	_, failed := replacer.Get("http.error")
	return intercepted || failed
}

// bodySource goes by the first handle_response that matches the reply, as the proxy does.
func (c candidate) bodySource(replacer *caddy.Replacer) (source BodySource) {
	for i, response := range c.proxy.HandleResponse {
		may, must := matchReply(response.Match, replacer)
		if may {
			source |= c.sources[i]
		}
		if must {
			return source
		}
	}
	return source | LastUpstream
}

// matchReply reports whether matcher may have matched the last upstream's reply, and whether it must have.
func matchReply(matcher *caddyhttp.ResponseMatcher, replacer *caddy.Replacer) (may, must bool) {
	if matcher == nil {
		return true, true
	}
	value, _ := replacer.Get(StatusPlaceholder)
	status, _ := value.(int)
	headers := make(http.Header)
	for name := range matcher.Headers {
		name = http.CanonicalHeaderKey(name)
		joined, isPresent := replacer.GetString(HeaderPlaceholderPrefix + name)
		if strings.Contains(joined, ",") { // one line, or several that were each matched alone
			return caddyhttp.ResponseMatcher{StatusCode: matcher.StatusCode}.Match(status, nil), false
		}
		if isPresent {
			headers[name] = []string{joined}
		}
	}
	matches := matcher.Match(status, headers)
	return matches, matches
}

// localHandlers are those of stock Caddy that write a body of their own.
var localHandlers = []string{"static_response", "file_server", "metrics", "acme_server"}

// writtenBy returns the source of the body that handler may write, without asking an upstream itself.
func writtenBy(handler caddyhttp.MiddlewareHandler) BodySource {
	switch name := caddy.GetModuleName(handler); {
	case name == "copy_response":
		return LastUpstream
	case slices.Contains(localHandlers, name), IsPlugin(handler):
		return LocalHandler
	default:
		return 0
	}
}
