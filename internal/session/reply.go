package session

import (
	"errors"
	"io"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
	"github.com/caddy-contember/caddy-contember/internal/engine"
	"github.com/caddy-contember/caddy-contember/internal/flagging"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
)

var errBlocked = errors.New("the edge has withheld the reply")

// Reply stands between the client and the handlers after the edge. It holds back a reply that
// may have tokens in it, and passes any other on as it comes. verdict.go decides which.
//
// It does not embed caddyhttp.ResponseWriterWrapper, whose ReadFrom would go
// around Write.
type Reply struct {
	w          http.ResponseWriter
	middleware *Middleware
	request    Request
	upstreams  upstreamLog
	watch      *keyWatch // only where a later handler may add the key

	// A copy of the request, if we need to know whether it signs in or asks for the flag.
	recording *flagging.Recording

	body     []byte
	status   int16
	verdict  verdict
	author   author
	bodyType bodyType

	keyed         bool // the edge has added the backend key
	private       bool // the request has the Placeholder
	reportsSignIn bool // it has a token of the client's own, whose sign-ins miss the flag or the cookie
	maySetCookie  bool // it came from the edge's own origin
	forTenant     bool // it is known to be for the Tenant API
	flaggedAtEdge bool // flag_sessions has seen to it before any proxy
	sendsFile     bool // the body that is held has come from a file
}

func (rw *Reply) placeholders() *caddy.Replacer { return caddyctx.Replacer(rw.request.Request) }

func (rw *Reply) layout() *proxies.Layout { return rw.middleware.Site.Layout() }

// Serve runs next and sends what was held back.
func (rw *Reply) Serve(next caddyhttp.Handler) error {
	rw.upstreams.start(rw.placeholders(), rw.w.Header())
	err := rw.run(next)
	if rw.verdict == block {
		return nil
	}

	var buffer [2]upstreamReply
	seen := rw.upstreams.observe(rw.placeholders(), buffer[:0])
	rw.reportSignIn(seen)
	switch {
	case rw.verdict == pending: // an error route will write the reply
		rw.noteRefusals(seen)
	case rw.verdict == pass:
	case err != nil:
		dropBodyHeaders(rw.w.Header()) // an error route writes the body instead
	case rw.verdictAtEnd(seen) == sealBody:
		rw.sendSealed(seen)
	default:
		rw.pass()
	}
	return err
}

// run calls next. reverse_proxy panics with http.ErrAbortHandler when it cannot
// copy a body to its end; if none of it has left, the client gets a reason instead.
func (rw *Reply) run(next caddyhttp.Handler) error {
	defer func() {
		if rw.verdict != hold && rw.verdict != block {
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

func (rw *Reply) sendSealed(seen observation) {
	body, err := rw.sealReply(rw.possibleSources(seen))
	if err != nil {
		rw.block(err)
		return
	}
	rw.w.WriteHeader(int(rw.status))
	_, _ = rw.w.Write(body) // fails only if the client has left
}

// Header implements http.ResponseWriter.
func (rw *Reply) Header() http.Header {
	headers := rw.w.Header()
	rw.upstreams.noteHeaders(headers)
	return headers
}

// WriteHeader implements http.ResponseWriter.
func (rw *Reply) WriteHeader(status int) {
	if rw.verdict != pending {
		return
	}
	if !isFinal(status) {
		rw.w.WriteHeader(status)
		return
	}
	rw.status = int16(min(status, 1000)) //nolint:gosec // net/http refuses more than three digits.
	if rw.private {
		MarkPrivate(rw.w.Header())
	}
	var buffer [2]upstreamReply
	seen := rw.upstreams.observe(rw.placeholders(), buffer[:0])
	rw.noteRefusals(seen)
	rw.follow(rw.verdictOnStatus(seen))
}

// isFinal reports false for a status that another will follow.
func isFinal(status int) bool {
	return status >= http.StatusOK || status == http.StatusSwitchingProtocols
}

// Write implements http.ResponseWriter.
func (rw *Reply) Write(p []byte) (int, error) { return rw.write(p, false) }

func (rw *Reply) write(p []byte, fromFile bool) (int, error) {
	rw.WriteHeader(http.StatusOK)
	if rw.verdict == hold {
		rw.follow(rw.verdictOnBytes(p, fromFile))
	}
	switch rw.verdict {
	case pass:
		return rw.w.Write(p)
	case hold:
		rw.body = append(rw.body, p...)
		return len(p), nil
	default:
		return 0, errBlocked
	}
}

// ReadFrom is Write for a whole body, which may be seen to be a file. That counts only from its
// first bytes on: after an empty file, an intercept sends the upstream's body.
func (rw *Reply) ReadFrom(src io.Reader) (int64, error) {
	rw.WriteHeader(http.StatusOK)
	fromFile := isFile(src)
	return io.Copy(writerFunc(func(p []byte) (int, error) { return rw.write(p, fromFile) }), src)
}

type writerFunc func(p []byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// FlushError serves http.ResponseController. A held reply is not flushed.
func (rw *Reply) FlushError() error {
	rw.WriteHeader(http.StatusOK)
	if rw.verdict != pass {
		return nil
	}
	return http.NewResponseController(rw.w).Flush()
}

// Unwrap lets http.ResponseController set deadlines and take over a WebSocket.
func (rw *Reply) Unwrap() http.ResponseWriter { return rw.w }

// follow carries out a verdict. reason is that of a block.
func (rw *Reply) follow(v verdict, reason error) {
	switch v {
	case pass:
		rw.pass()
	case block:
		rw.block(reason)
	default:
		rw.verdict = v
	}
}

// pass lets the reply go straight to the client from now on.
func (rw *Reply) pass() {
	rw.verdict = pass
	rw.w.WriteHeader(int(rw.status))
	if len(rw.body) > 0 {
		_, _ = rw.w.Write(rw.body) // the next Write fails too
	}
}

// block answers 502 at once, however long the upstream goes on. Only the first
// reason counts.
func (rw *Reply) block(reason error) {
	if rw.verdict == block {
		return
	}
	rw.verdict, rw.body = block, nil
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
