package session

import (
	"bytes"
	"net/http"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
)

// bodyType is what a reply's headers say of its body.
type bodyType uint8

const (
	bodyUnknown bodyType = iota // its first bytes must tell
	bodyJSON
	bodyOther
)

const (
	// reverse_proxy puts each header of an upstream's reply into a placeholder with this prefix,
	// before header_down or any handler can edit it. It first deletes those of earlier replies.
	upstreamHeaderPrefix = "http.reverse_proxy.header."

	// As long as this placeholder is there, the others are of a reply from before the edge,
	// such as that of forward_auth. No header has such a name.
	earlierReplyMark = upstreamHeaderPrefix + "(earlier)"

	upstreamStatus = "http.reverse_proxy.status_code"
)

// markEarlierReply must be called before the next handler, for upstreamHeader to work.
func (r Request) markEarlierReply() {
	if _, replied := caddyctx.Replacer(r.Request).Get(upstreamStatus); replied {
		caddyctx.Replacer(r.Request).Set(earlierReplyMark, true)
	}
}

// upstreamReplied reports whether an upstream after the edge has.
func (r Request) upstreamReplied() bool {
	replacer := caddyctx.Replacer(r.Request)
	_, replied := replacer.Get(upstreamStatus)
	_, earlier := replacer.Get(earlierReplyMark)
	return replied && !earlier
}

// upstreamHeader returns a header as the last upstream after the edge sent it, if any has replied.
func (r Request) upstreamHeader(name string) (value string, replied bool) {
	if !r.upstreamReplied() {
		return "", false
	}
	value, _ = caddyctx.Replacer(r.Request).GetString(upstreamHeaderPrefix + name)
	return value, true
}

// typeOfBody goes by the Content-Type that the client will get and by the one that the
// upstream sent, so that no edit of the headers can hide the engine's JSON.
func (rw *replyWriter) typeOfBody(status int) bodyType {
	stated := parseType(strings.Join(rw.Header()["Content-Type"], ","))
	if stated == bodyJSON {
		return bodyJSON
	}
	line, replied := rw.request.upstreamHeader("Content-Type")
	sent := parseType(line)
	source := rw.middleware.Proxies.BodySource(rw.request.Request)
	// A WebSocket opens with 101, or over HTTP/2 and 3 with 200 to a CONNECT.
	opensWebSocket := status == http.StatusSwitchingProtocols || rw.request.Method == http.MethodConnect
	mayHideType := sent == bodyUnknown || source == proxies.AnyUpstream
	switch {
	case sent == bodyJSON && source == proxies.LastUpstream:
		return bodyJSON
	case sent == bodyJSON: // a response route may have put an error page in its place
		return bodyUnknown
	case opensWebSocket:
		return bodyOther
	case replied && mayHideType:
		return bodyUnknown
	default:
		return stated
	}
}

// parseType reads the joined lines of a Content-Type. Every line counts, since reverse_proxy adds
// the engine's to one that an earlier handler has set.
func parseType(lines string) bodyType {
	result := bodyUnknown
	for line := range strings.SplitSeq(lines, ",") {
		mediaType, _, _ := strings.Cut(line, ";")
		mediaType = strings.ToLower(header.Trim(mediaType))
		switch {
		case strings.HasSuffix(mediaType, "/json"), strings.HasSuffix(mediaType, "+json"):
			return bodyJSON
		case mediaType != "":
			result = bodyOther
		}
	}
	return result
}

// typeOfStart is for a body of unknown type. It returns bodyUnknown while there is only white space.
func typeOfStart(start []byte) bodyType {
	switch start = bytes.TrimSpace(start); {
	case len(start) == 0:
		return bodyUnknown
	case bytes.IndexAny(start[:1], `{["`) == 0:
		return bodyJSON
	default:
		return bodyOther
	}
}

// isEncoded reports whether the body is compressed, or was when the upstream sent it.
func (rw *replyWriter) isEncoded() bool {
	sent, _ := rw.request.upstreamHeader("Content-Encoding")
	return !isIdentity(sent) || !isIdentity(strings.Join(rw.Header()["Content-Encoding"], ","))
}

func isIdentity(encoding string) bool {
	return encoding == "" || strings.EqualFold(encoding, "identity")
}
