package session

import (
	"net/http"
	"strings"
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

// Nothing deletes a duration, so at the same moment we keep any that is there, to tell a new one from it.
const staleDurationPlaceholder = durationPlaceholder + "(stale)"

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
	addedVia      bool // the reply has gained a line of Via since then
	started       bool // the proxy of the latest attempt has added that line, to all appearances
	viaLines      int32
}

// start must be called before the next handler.
func (l *upstreamLog) start(placeholders *caddy.Replacer, headers http.Header) {
	if _, stale := placeholders.Get(statusPlaceholder); stale {
		placeholders.Set(stalePlaceholder, true)
	}
	if duration, stale := placeholders.Get(durationPlaceholder); stale {
		placeholders.Set(staleDurationPlaceholder, duration)
	}
	l.addedVia, l.started = false, false
	l.viaLines = int32(len(headers["Via"])) //nolint:gosec // No reply has 2³¹ lines.
}

// add takes the next attempt, and reports whether it is a retry. headers are those of the client's reply.
//
// A response route can pass on the Via of another Caddy, and then go on to this attempt, as that of a gate does. So after
// a proxy that has one, a Via counts as a copy only if an intercept or an error route is replacing the reply.
func (l *upstreamLog) add(attempt proxies.Attempt, placeholders *caddy.Replacer, headers http.Header, isReplacing bool) (isRetry bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	isRetry = attempt == l.latest // the proxy has dropped any reply that it had
	if reply, ok := l.latestReply(placeholders); ok && !isRetry {
		l.earlier = append(l.earlier, reply)
	}
	viaCounts := l.latest.IsDirect() || isReplacing
	l.copiedEarlier = l.started && viaCounts || l.hasCopied(placeholders)
	l.latest = attempt
	l.start(placeholders, headers)
	return isRetry
}

// latestReply takes either of two signs of a reply: new placeholders, or a copy that has started.
func (l *upstreamLog) latestReply(placeholders *caddy.Replacer) (reply upstreamReply, ok bool) {
	status, hasStatus := placeholders.Get(statusPlaceholder)
	if _, stale := placeholders.Get(stalePlaceholder); stale || !hasStatus {
		return upstreamReply{Attempt: l.latest}, l.started
	}
	// X-Contember-Force-Ok makes the engine answer 200, with the real status in this header.
	original, _ := placeholders.GetString(headerPlaceholderPrefix + "X-Contember-Original-Status")
	address, _ := placeholders.GetString(addressPlaceholder)
	return upstreamReply{l.latest, address, status == http.StatusUnauthorized || original == "401"}, true
}

// hasCopied reports whether a proxy after the edge has copied a body to its end.
func (l *upstreamLog) hasCopied(placeholders *caddy.Replacer) bool {
	duration, hasDuration := placeholders.Get(durationPlaceholder)
	if l.copiedEarlier || !hasDuration {
		return l.copiedEarlier
	}
	stale, _ := placeholders.Get(staleDurationPlaceholder)
	return duration != stale // if a coarse clock gives the same one twice, this sign is missing, and the others remain
}

// noteHeaders takes the headers of the client's reply, whenever a handler asks for them.
//
// A proxy that starts to copy a reply adds a line of Via, and then asks for the headers again. That
// is the only sign of a copy that is not over yet, and we see it before any handler can delete it.
func (l *upstreamLog) noteHeaders(headers http.Header) {
	l.mu.Lock()
	defer l.mu.Unlock()
	via := headers["Via"]
	lines := int32(len(via)) //nolint:gosec // As above.
	if lines > l.viaLines {
		l.addedVia = true
		l.started = l.started || l.latest.Proxy != nil && strings.HasSuffix(via[lines-1], " Caddy")
	}
	l.viaLines = lines
}

// observation is the state of an upstreamLog at one moment.
type observation struct {
	replies       []upstreamReply // in order
	direct        bool            // the latest proxy has no response route, which could answer in its place
	copying       bool            // a proxy has started to copy a body, or some handler has added a Via of its own
	started       bool            // as in upstreamLog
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
	return observation{
		replies:       replies,
		direct:        l.latest.IsDirect(),
		copying:       copied || l.addedVia,
		started:       l.started,
		copied:        copied,
		copiedEarlier: l.copiedEarlier,
	}
}

// upstreamHeader returns a header as the last upstream sent it, or "". That upstream may be one from before the edge.
func upstreamHeader(placeholders *caddy.Replacer, name string) string {
	value, _ := placeholders.GetString(headerPlaceholderPrefix + name)
	return value
}
