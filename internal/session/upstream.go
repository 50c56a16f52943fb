package session

import (
	"net/http"
	"sync"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddy-contember/caddy-contember/internal/proxies"
)

// Caddy tells a handler nothing of an upstream's reply, but reverse_proxy leaves these placeholders.
const (
	// It sets this one before it dials, so an attempt that fails changes it too.
	addressPlaceholder = "http.reverse_proxy.upstream.address"

	// When a reply arrives, it deletes all placeholders with this prefix, and then sets the status and
	// one for each header. That is before header_down, replace_status or a response route can change any.
	headerPlaceholderPrefix = "http.reverse_proxy.header."
	statusPlaceholder       = "http.reverse_proxy.status_code"

	// It sets this one when it has copied a body to its end, by itself or for copy_response.
	durationPlaceholder = "http.reverse_proxy.upstream.duration"
)

// Those placeholders outlive their proxy: behind forward_auth, the status is already there before the
// engine is asked. So we set this one among the headers when we start to wait for a reply. If it
// is gone later, a new reply has deleted it. No real header has brackets in its name.
const stalePlaceholder = headerPlaceholderPrefix + "(stale)"

// upstreamReply is what the edge has seen of one upstream's reply.
type upstreamReply struct {
	proxies.Attempt // zero if the proxy is not watched, as one in a plugin's routes is not

	address string
	refused bool // its status was 401
}

// upstreamLog follows one request through the proxies after the edge. Most requests meet one. But
// a gate such as forward_auth may come first, and a response route may ask a further upstream.
type upstreamLog struct {
	mu sync.Mutex // a cache may refresh an entry in the background

	latest  proxies.Attempt
	earlier []upstreamReply // to the attempts before it

	copiedEarlier bool // a body had been copied before the latest attempt, into the buffer of an intercept, say
	hadDuration   bool // durationPlaceholder was there before the latest attempt
	addedVia      bool // the reply has gained a line of Via since then
	viaLines      int32
}

// start must be called before the next handler.
func (l *upstreamLog) start(placeholders *caddy.Replacer, headers http.Header) {
	if _, stale := placeholders.Get(statusPlaceholder); stale {
		placeholders.Set(stalePlaceholder, true)
	}
	_, l.hadDuration = placeholders.Get(durationPlaceholder)
	l.addedVia = false
	l.viaLines = int32(len(headers["Via"])) //nolint:gosec // No reply has 2³¹ lines.
}

// add takes the next attempt, and reports whether it is a retry. headers are those of the client's reply.
func (l *upstreamLog) add(attempt proxies.Attempt, placeholders *caddy.Replacer, headers http.Header) (isRetry bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	isRetry = attempt == l.latest // the proxy has dropped any reply that it had
	if reply, ok := l.latestReply(placeholders); ok && !isRetry {
		l.earlier = append(l.earlier, reply)
	}
	l.copiedEarlier = l.hasCopied(placeholders)
	l.latest = attempt
	l.start(placeholders, headers)
	return isRetry
}

func (l *upstreamLog) latestReply(placeholders *caddy.Replacer) (reply upstreamReply, ok bool) {
	status, replied := placeholders.Get(statusPlaceholder)
	if !replied {
		return reply, false
	}
	if _, stale := placeholders.Get(stalePlaceholder); stale {
		return reply, false
	}
	// X-Contember-Force-Ok makes the engine answer 200, with the real status in this header.
	original, _ := placeholders.GetString(headerPlaceholderPrefix + "X-Contember-Original-Status")
	address, _ := placeholders.GetString(addressPlaceholder)
	return upstreamReply{l.latest, address, status == http.StatusUnauthorized || original == "401"}, true
}

// hasCopied reports whether a proxy after the edge has copied a body to its end.
func (l *upstreamLog) hasCopied(placeholders *caddy.Replacer) bool {
	_, hasDuration := placeholders.Get(durationPlaceholder)
	return l.copiedEarlier || hasDuration && (!l.hadDuration || l.addedVia)
}

// noteHeaders takes the headers of the client's reply, whenever a handler asks for them.
//
// A proxy that starts to copy a reply adds a line of Via, and then asks for the headers again. That
// is the only sign of a copy that is not over yet, and we see it before any handler can delete it.
func (l *upstreamLog) noteHeaders(headers http.Header) {
	l.mu.Lock()
	defer l.mu.Unlock()
	lines := int32(len(headers["Via"])) //nolint:gosec // As above.
	l.addedVia = l.addedVia || lines > l.viaLines
	l.viaLines = lines
}

// observation is the state of an upstreamLog at one moment.
type observation struct {
	replies       []upstreamReply // in order
	copying       bool            // a proxy has started to copy a body, or some handler has added a Via of its own
	copied        bool            // a proxy has copied a body to its end
	copiedEarlier bool            // as in upstreamLog
}

// observe appends the replies to buffer.
func (l *upstreamLog) observe(placeholders *caddy.Replacer, buffer []upstreamReply) observation {
	l.mu.Lock()
	defer l.mu.Unlock()
	replies := append(buffer, l.earlier...) //nolint:gocritic // That is what buffer is for.
	if reply, ok := l.latestReply(placeholders); ok {
		replies = append(replies, reply)
	}
	copied := l.hasCopied(placeholders)
	return observation{replies: replies, copying: copied || l.addedVia, copied: copied, copiedEarlier: l.copiedEarlier}
}

// upstreamHeader returns a header as the last upstream sent it, or "". That upstream may be one from before the edge.
func upstreamHeader(placeholders *caddy.Replacer, name string) string {
	value, _ := placeholders.GetString(headerPlaceholderPrefix + name)
	return value
}
