package session

import (
	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
)

// As long as this placeholder is there, the others are of a reply from before the edge, such
// as that of forward_auth: the next reply deletes it. No header has such a name.
const earlierReplyMark = proxies.HeaderPlaceholderPrefix + "(earlier)"

// markEarlierReply must be called before the next handler, for upstreamReplied to work.
func (r Request) markEarlierReply() {
	if _, replied := caddyctx.Replacer(r.Request).Get(proxies.StatusPlaceholder); replied {
		caddyctx.Replacer(r.Request).Set(earlierReplyMark, true)
	}
}

// upstreamReplied reports whether an upstream after the edge has.
func (r Request) upstreamReplied() bool {
	replacer := caddyctx.Replacer(r.Request)
	_, replied := replacer.Get(proxies.StatusPlaceholder)
	_, earlier := replacer.Get(earlierReplyMark)
	return replied && !earlier
}

// upstreamHeader returns a header as the last upstream after the edge sent it, or "".
func (r Request) upstreamHeader(name string) string {
	if !r.upstreamReplied() {
		return ""
	}
	value, _ := caddyctx.Replacer(r.Request).GetString(proxies.HeaderPlaceholderPrefix + name)
	return value
}

// upstreamBodySent reports, once the next handler has returned, whether reverse_proxy has passed on any upstream's body.
func (r Request) upstreamBodySent() bool {
	_, sent := caddyctx.Replacer(r.Request).Get("http.reverse_proxy.upstream.duration") // which includes that
	return sent
}
