package session

import (
	"net/http"
	"slices"
	"strconv"

	"github.com/caddy-contember/caddy-contember/internal/engine"
	"github.com/caddy-contember/caddy-contember/internal/header"
)

// The rule of sealing: a reply to the backend key goes out unsealed only on evidence that the engine
// got a path which mints no tokens, or that the body is not an upstream's JSON. No evidence means seal.
// The evidence is what the edge has seen the proxies do (upstream.go). The routes only tell it where
// it cannot see, as inside a plugin. At each moment, the first line that applies decides:
//
//	Moment         Seen                                                              Verdict
//	the status     sessions plain                                                    pass
//	               the key was neither added by the edge nor sent                    pass
//	               the upstream got a path that mints no tokens                      pass
//	               no upstream was seen, the edge got such a path, nothing rewrites  pass
//	               206, and not a local body                                         block
//	               an upstream's JSON that announces more than 4 MiB                 block
//	               a WebSocket opens, with no type that says JSON                    pass
//	               an intercept or an error route may send an earlier reply          hold, whatever its type
//	               a type other than JSON, as sent and as edited                     pass
//	               anything else                                                     hold
//	some bytes     untyped or perhaps not an upstream's; and a file or unlike JSON   pass
//	               more than 4 MiB: a local body                                     pass
//	               more than 4 MiB: any other                                        block
//	the end        a local body                                                      pass
//	               no plugin, no sign but a Via; and a file                          pass
//	               the same; and unlike JSON, and not perhaps compressed             pass
//	               JSON, by its type or its start, that cannot be searched           block
//	               anything else                                                     seal
//
// The three moments are the three methods below; sealReply has the last two lines. A body is perhaps compressed
// if it is no text, and the upstream's reply was encoded or an encode follows the edge; its start then says nothing.
//
// A body is local if no plugin follows, and none of three signs points to a proxy: that it has no
// response route, that it has started a copy (its Via), that it has ended one. Caddy promises none of them, so
// one that goes missing must not be enough for a pass. docs/testing.md lists where it still is.

// verdict is what becomes of a reply.
type verdict uint8

const (
	pending  verdict = iota // it has no final status yet
	pass                    // it goes straight to the client
	hold                    // it is collected, for a later verdict
	block                   // the client gets a 502, and the rest is dropped
	sealBody                // it is complete, and goes to the client with its tokens sealed
)

func (rw *Reply) verdictOnStatus(seen observation) (verdict, error) {
	sources := rw.possibleSources(seen)
	if rw.middleware.Keyring == nil || !rw.answersKey(sources) || rw.mintsNoTokens(sources) {
		return pass, nil
	}
	rw.author = rw.authorOfBody(seen)
	rw.bodyType = rw.typeOfBody(seen)
	switch {
	case rw.status == http.StatusPartialContent && rw.author != byCaddy:
		return block, errPartial
	case rw.bodyType == bodyOther:
		return pass, nil
	case rw.bodyType == bodyJSON && announcedSize(rw.w.Header()) > maxReply:
		return block, errTooLarge
	default:
		return hold, nil
	}
}

// verdictOnBytes is for the next part of a reply that is held.
func (rw *Reply) verdictOnBytes(p []byte, fromFile bool) (verdict, error) {
	rw.sendsFile = fromFile
	switch {
	case rw.bodyType != bodyUnknown:
	case fromFile:
		rw.bodyType = bodyOther
	case !rw.isEncoded():
		rw.bodyType = typeOfStart(append(rw.body, p...))
	}
	isTooLarge := len(rw.body)+len(p) > maxReply
	switch {
	case rw.bodyType == bodyOther, isTooLarge && rw.author == byCaddy:
		return pass, nil
	case isTooLarge:
		return block, errTooLarge
	default:
		return hold, nil
	}
}

// verdictAtEnd is for a reply that is still held when the next handler returns.
func (rw *Reply) verdictAtEnd(seen observation) verdict {
	switch {
	case seen.copied, rw.layout().HasPlugin, rw.isFromDirectProxy(seen):
		return sealBody
	case seen.started && rw.mayBeEnginesJSON():
		return sealBody // any other may be an error page, to which copy_response_headers has given a Via
	default:
		return pass
	}
}

// possibleSources returns the replies whose body the client's may be. That is the last one,
// unless a handler has kept an earlier body, or can still have it copied.
func (rw *Reply) possibleSources(seen observation) []upstreamReply {
	mayCopyEarlier := rw.layout().CopiesResponses && rw.isReplacing()
	if seen.copiedEarlier || mayCopyEarlier {
		return seen.replies
	}
	return seen.replies[max(len(seen.replies)-1, 0):]
}

// answersKey holds whenever the edge has added the key. What a later header_up puts in
// its place may well be an older key with the same flag.
func (rw *Reply) answersKey(sources []upstreamReply) bool {
	return rw.keyed || rw.watch.sawKey() || slices.ContainsFunc(sources, func(source upstreamReply) bool {
		if source.Request == nil {
			return !rw.watch.sawHeaders()
		}
		return slices.ContainsFunc(source.Request.Header["Authorization"], rw.middleware.IsKey)
	})
}

func (rw *Reply) mintsNoTokens(sources []upstreamReply) bool {
	if len(sources) == 0 {
		// A cache may answer for the engine. The engine got this same path, if nothing can rewrite it.
		return !rw.layout().Rewrites && engine.MintsNoTokens(rw.request.Request)
	}
	return !slices.ContainsFunc(sources, func(source upstreamReply) bool {
		return source.Request == nil || !engine.MintsNoTokens(source.Request)
	})
}

// author is whoever writes the body of a reply.
type author uint8

const (
	byAnyone   author = iota
	byUpstream        // or by a plugin in its place
	byCaddy           // a local body, such as that of file_server or respond
)

func (rw *Reply) authorOfBody(seen observation) author {
	hasPlugin := rw.layout().HasPlugin
	switch {
	case rw.isFromDirectProxy(seen):
		return byUpstream
	case !seen.copying && !hasPlugin:
		return byCaddy
	case rw.isReplacing():
		return byAnyone // an intercept sends the upstream's body if its routes write none
	case seen.copying, len(seen.replies) == 0:
		return byUpstream
	default:
		return byAnyone
	}
}

// isFromDirectProxy reports whether no handler but the latest proxy can have written the body.
func (rw *Reply) isFromDirectProxy(seen observation) bool {
	return seen.direct && !rw.layout().HasPlugin && !rw.isReplacing()
}

// isReplacing reports whether an intercept or an error route after the edge may have taken over the reply.
func (rw *Reply) isReplacing() bool {
	if !rw.layout().ReplacesReplies {
		return false
	}
	_, intercepted := rw.placeholders().Get("http.intercept.status_code")
	_, failed := rw.placeholders().Get("http.error")
	return intercepted || failed
}

func announcedSize(headers http.Header) int64 {
	size, _ := strconv.ParseInt(header.First(headers["Content-Length"]), 10, 64)
	return size
}
