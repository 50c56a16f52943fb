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
//	Moment         Seen                                                    Verdict
//	the status     the key was neither added by the edge nor sent          pass
//	               the upstream got a path that mints no tokens            pass
//	               206, and not a local body                               block
//	               a type other than JSON, as sent and as edited           pass
//	               an upstream's JSON that announces more than 4 MiB       block
//	               anything else                                           hold
//	some bytes     perhaps not an upstream's, and a file or unlike JSON    pass
//	               more than 4 MiB: a local body                           pass
//	               more than 4 MiB: any other                              block
//	the end        no upstream's body was copied, and no plugin follows    pass
//	               JSON that cannot be searched                            block
//	               anything else                                           seal
//
// The three moments are the three methods below; sealReply has the last two lines.

// verdict is what becomes of a reply.
type verdict uint8

const (
	pending verdict = iota // it has no final status yet
	pass                   // it goes straight to the client
	hold                   // it is collected, to be sealed
	block                  // the client gets a 502, and the rest is dropped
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
	if !seen.copied && !rw.layout().HasPlugin {
		return pass
	}
	return hold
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
