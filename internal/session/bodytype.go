package session

import (
	"bytes"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"unicode/utf8"

	"github.com/caddy-contember/caddy-contember/internal/header"
)

// bodyType is what the edge knows of a reply's body.
type bodyType uint8

const (
	bodyUnknown bodyType = iota // the headers do not tell, so its start must
	bodyJSON
	bodyOther
)

// typeOfBody goes by the Content-Type that the client will get and by the one that the
// upstream sent, so that no edit of the headers can hide the engine's JSON.
func (rw *Reply) typeOfBody(seen observation) bodyType {
	stated := parseType(strings.Join(rw.w.Header()["Content-Type"], ","))
	sent := stated
	if len(seen.replies) > 0 {
		sent = parseType(upstreamHeader(rw.placeholders(), "Content-Type"))
	}

	isJSON := stated == bodyJSON || sent == bodyJSON
	// A WebSocket opens with 101, or over HTTP/2 and 3 with 200 to a CONNECT.
	opensWebSocket := rw.status == http.StatusSwitchingProtocols || rw.request.Method == http.MethodConnect
	isUntyped := stated == bodyUnknown || sent == bodyUnknown
	mayBeEarlierReply := seen.copiedEarlier || rw.isReplacing() // whose type the placeholders have lost
	switch {
	case isJSON && rw.author == byUpstream:
		return bodyJSON
	case isJSON:
		return bodyUnknown
	case opensWebSocket:
		return bodyOther
	case isUntyped, mayBeEarlierReply:
		return bodyUnknown
	default:
		return bodyOther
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

// typeOfStart is for a body of unknown type. The engine answers with an object, so only what starts
// like one, or like a list that could hold a token, counts as JSON. It returns bodyUnknown for too short a start.
func typeOfStart(start []byte) bodyType {
	start = bytes.TrimSpace(start)
	if len(start) == 0 {
		return bodyUnknown
	}
	expected, opens := afterOpening[start[0]]
	inside := bytes.TrimSpace(start[1:])
	switch {
	case opens && len(inside) == 0:
		return bodyUnknown
	case opens && strings.IndexByte(expected, inside[0]) >= 0:
		return bodyJSON
	default:
		return bodyOther
	}
}

var afterOpening = map[byte]string{'{': `"`, '[': `"{[`}

// mayBeEnginesJSON is for a whole body. An encoding that only the client's headers state does not count unless an
// encode follows the edge: it is that of a precompressed page. And no compressed body is text.
func (rw *Reply) mayBeEnginesJSON() bool {
	sentEncoded := !isIdentity(upstreamHeader(rw.placeholders(), "Content-Encoding"))
	mayBeCompressed := (sentEncoded || rw.layout().Encodes) && !utf8.Valid(rw.body)
	return !rw.sendsFile && (mayBeCompressed || typeOfStart(rw.body) != bodyOther)
}

// isFile reports whether src is a part of a file, as file_server sends it.
func isFile(src io.Reader) bool {
	if limited, ok := src.(*io.LimitedReader); ok {
		return isFile(limited.R)
	}
	_, ok := src.(fs.File)
	return ok
}

// isEncoded reports whether the body is compressed, or was when the upstream sent it.
func (rw *Reply) isEncoded() bool {
	var buffer [2]upstreamReply
	seen := rw.upstreams.observe(rw.placeholders(), buffer[:0])
	wasEncoded := seen.copying && !isIdentity(upstreamHeader(rw.placeholders(), "Content-Encoding"))
	return wasEncoded || !isIdentity(strings.Join(rw.w.Header()["Content-Encoding"], ","))
}

func isIdentity(encoding string) bool {
	return encoding == "" || strings.EqualFold(encoding, "identity")
}
