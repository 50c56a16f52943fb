package session

import (
	"bytes"
	"io"
	"io/fs"
	"net/http"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
)

// bodyType is what the edge knows of a reply's body.
type bodyType uint8

const (
	bodyUnknown bodyType = iota // neither the routes nor the headers tell, so its start must
	bodyJSON
	bodyOther
)

// sourceOfBody asks the routes whose body the reply has.
func (rw *replyWriter) sourceOfBody() proxies.BodySource {
	if !rw.request.upstreamReplied() {
		return proxies.LastUpstream // whatever has answered stands in for it, such as a plugin's cache
	}
	return rw.middleware.Proxies.BodySource(rw.request.Request)
}

// turnedOutLocal is for the end of a reply from a response route that has both a copy_response and a body of its own.
func (rw *replyWriter) turnedOutLocal() bool {
	return rw.source == proxies.LastUpstream|proxies.LocalHandler && !rw.request.upstreamBodySent()
}

// typeOfBody goes by the Content-Type that the client will get and by the one that the
// upstream sent, so that no edit of the headers can hide the engine's JSON.
func (rw *replyWriter) typeOfBody(status int) bodyType {
	stated := parseType(strings.Join(rw.Header()["Content-Type"], ","))
	sent := stated
	if rw.request.upstreamReplied() {
		sent = parseType(rw.request.upstreamHeader("Content-Type"))
	}

	isJSON := stated == bodyJSON || sent == bodyJSON
	// A WebSocket opens with 101, or over HTTP/2 and 3 with 200 to a CONNECT.
	opensWebSocket := status == http.StatusSwitchingProtocols || rw.request.Method == http.MethodConnect
	isUntyped := stated == bodyUnknown || sent == bodyUnknown
	switch {
	case isJSON && rw.source == proxies.LastUpstream:
		return bodyJSON
	case isJSON:
		return bodyUnknown
	case opensWebSocket:
		return bodyOther
	case isUntyped, rw.source&proxies.EarlierUpstream != 0:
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

// isFile reports whether src is a part of a file, as file_server sends it.
func isFile(src io.Reader) bool {
	if limited, ok := src.(*io.LimitedReader); ok {
		return isFile(limited.R)
	}
	_, ok := src.(fs.File)
	return ok
}

// isEncoded reports whether the body is compressed, or was when the upstream sent it.
func (rw *replyWriter) isEncoded() bool {
	sent := rw.request.upstreamHeader("Content-Encoding")
	return !isIdentity(sent) || !isIdentity(strings.Join(rw.Header()["Content-Encoding"], ","))
}

func isIdentity(encoding string) bool {
	return encoding == "" || strings.EqualFold(encoding, "identity")
}
