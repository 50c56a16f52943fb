package session

import (
	"io"
	"net/http"
	"strconv"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
	"github.com/caddy-contember/caddy-contember/internal/engine"
	"github.com/caddy-contember/caddy-contember/internal/flagging"
	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
)

type replyState uint8

const (
	replyPending replyState = iota // no final status yet
	replyPassing                   // goes straight to the client
	replyHeld                      // is collected, to be sealed
	replyBlocked                   // the client has a 502; the rest is dropped
)

// replyWriter stands between the client and a reply to the backend key. It holds back a
// reply that may have tokens in it, and passes any other on as it comes.
//
// It does not embed caddyhttp.ResponseWriterWrapper, whose ReadFrom would go
// around Write.
type replyWriter struct {
	w          http.ResponseWriter
	middleware *Middleware
	request    Request

	entryPath    string // of the request, before later handlers could rewrite it
	seals        bool   // the edge seals tokens, as it does in all modes but "sessions plain"
	streaming    bool   // entryPath is a route that mints no tokens, so its reply need not be held
	maySetCookie bool   // the request came from the edge's own origin

	// A copy of the request, by which we decide whether to ask about the flag. It is nil
	// if we always ask, or never.
	recording *flagging.Recording

	watch *keyWatch // nil if the edge itself has added the key

	status   int
	state    replyState
	source   proxies.BodySource
	bodyType bodyType
	body     []byte
	reason   error // why the reply is blocked
}

// serve runs next and sends what was held back.
func (rw *replyWriter) serve(next caddyhttp.Handler) error {
	err := rw.run(next)
	switch {
	case rw.state == replyBlocked:
		return nil
	case rw.state != replyHeld:
		return err
	case err != nil:
		dropBodyHeaders(rw.w.Header()) // an error route writes the body instead
		return err
	case rw.turnedOutLocal():
		rw.pass()
		return nil
	}
	body, err := rw.sealReply()
	if err != nil {
		rw.block(err)
		return nil
	}
	rw.w.WriteHeader(rw.status)
	_, _ = rw.w.Write(body) // fails only if the client has left
	return nil
}

// run calls next. reverse_proxy panics with http.ErrAbortHandler when it cannot
// copy a body to its end; if none of it has left, the client gets a reason instead.
func (rw *replyWriter) run(next caddyhttp.Handler) error {
	defer func() {
		if rw.state != replyHeld && rw.state != replyBlocked {
			return
		}
		if isAbort(recover()) {
			rw.block(errPartial)
		}
	}()
	return next.ServeHTTP(rw, rw.request.Request)
}

// isAbort takes the result of recover, and lets any other panic go on.
func isAbort(cause any) bool {
	if cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // net/http compares it the same way.
		panic(cause)
	}
	return cause != nil
}

func (rw *replyWriter) Header() http.Header { return rw.w.Header() }

func (rw *replyWriter) WriteHeader(status int) {
	if rw.state != replyPending {
		return
	}
	if !isFinal(status) {
		rw.w.WriteHeader(status)
		return
	}
	headers := rw.w.Header()
	hadKey := rw.watch == nil || rw.watch.mayHaveSentKey(rw.request)
	if hadKey && engineRefused(rw.request, status, headers) {
		rw.middleware.Observer.KeyRejected()
	}

	rw.status = status
	if !rw.seals || !hadKey || rw.stillStreams() {
		rw.pass()
		return
	}
	rw.source = rw.sourceOfBody()
	rw.bodyType = rw.typeOfBody(status)
	switch {
	case rw.source == proxies.LocalHandler:
		rw.pass()
	case status == http.StatusPartialContent:
		rw.block(errPartial)
	case rw.bodyType == bodyOther:
		rw.pass()
	case rw.bodyType == bodyJSON && announcedSize(headers) > maxReply:
		rw.block(errTooLarge)
	default:
		rw.state = replyHeld
	}
}

// pass lets the reply go straight to the client from now on.
func (rw *replyWriter) pass() {
	rw.state = replyPassing
	rw.w.WriteHeader(rw.status)
	if len(rw.body) > 0 {
		_, _ = rw.w.Write(rw.body) // the next Write fails too
	}
}

func announcedSize(headers http.Header) int64 {
	size, _ := strconv.ParseInt(header.First(headers["Content-Length"]), 10, 64)
	return size
}

// isFinal reports false for a status that another will follow.
func isFinal(status int) bool {
	return status >= http.StatusOK || status == http.StatusSwitchingProtocols
}

// engineRefused reports whether the reply is the engine's 401, and not that of a
// guard in Caddy.
func engineRefused(r Request, status int, headers http.Header) bool {
	if status != http.StatusUnauthorized {
		// X-Contember-Force-Ok makes the engine answer 200, with the real status in this header.
		return header.First(headers["X-Contember-Original-Status"]) == "401"
	}
	upstream, _ := caddyctx.Replacer(r.Request).Get(proxies.StatusPlaceholder)
	return upstream == http.StatusUnauthorized
}

// stillStreams looks at the request again: a later handler may have changed its path, or which proxy takes it.
func (rw *replyWriter) stillStreams() bool {
	r := rw.request.Request
	return rw.streaming && engine.IsStreamingPath(r.URL) && rw.middleware.Proxies.AllSent(r, r.URL.Path != rw.entryPath, engine.IsStreamingPath)
}

func (rw *replyWriter) Write(p []byte) (int, error) {
	rw.WriteHeader(http.StatusOK)
	if rw.isUndecided() && !rw.isEncoded() {
		rw.bodyType = typeOfStart(append(rw.body, p...))
		if rw.bodyType == bodyOther {
			rw.pass()
		}
	}
	switch {
	case rw.state == replyPassing:
		return rw.w.Write(p)
	case rw.state == replyHeld && len(rw.body)+len(p) <= maxReply:
		rw.body = append(rw.body, p...)
		return len(p), nil
	default:
		rw.block(errTooLarge)
		return 0, rw.reason
	}
}

func (rw *replyWriter) isUndecided() bool { return rw.state == replyHeld && rw.bodyType == bodyUnknown }

// ReadFrom is Write for a whole body. Where the routes leave it open whose body that is, a file is not the
// engine's, and so need not fit into memory.
func (rw *replyWriter) ReadFrom(src io.Reader) (int64, error) {
	rw.WriteHeader(http.StatusOK)
	fromFile := isFile(src)
	return io.Copy(writerFunc(func(p []byte) (int, error) {
		// Not before the first bytes: after an empty file, an intercept sends the upstream's body.
		if fromFile && rw.isUndecided() {
			rw.pass()
		}
		return rw.Write(p)
	}), src)
}

type writerFunc func(p []byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// FlushError serves http.ResponseController. A held reply is not flushed.
func (rw *replyWriter) FlushError() error {
	rw.WriteHeader(http.StatusOK)
	if rw.state != replyPassing {
		return nil
	}
	return http.NewResponseController(rw.w).Flush()
}

// Unwrap lets http.ResponseController set deadlines and take over a WebSocket.
func (rw *replyWriter) Unwrap() http.ResponseWriter { return rw.w }

// block answers 502 at once, however long the upstream goes on. Only the first
// reason counts.
func (rw *replyWriter) block(reason error) {
	if rw.state == replyBlocked {
		return
	}
	rw.state, rw.reason, rw.body = replyBlocked, reason, nil
	rw.middleware.Observer.ReplyBlocked(rw.request.Request, reason)
	dropBodyHeaders(rw.w.Header())
	engine.WriteError(rw.w, rw.request.Request, http.StatusBadGateway, "The edge withheld the engine's reply: "+reason.Error())
	_ = http.NewResponseController(rw.w).Flush() // fails only if the client has left
}

// dropBodyHeaders removes the headers that describe a body which is not sent.
func dropBodyHeaders(headers http.Header) {
	for _, name := range []string{"Content-Type", "Content-Length", "Content-Encoding", "Content-Range", "Trailer"} {
		delete(headers, name)
	}
	dropValidators(headers)
}
