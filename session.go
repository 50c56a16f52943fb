package contember

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/seal"
)

// maxReply is the most that the edge holds of one reply, before and after gzip.
const maxReply = 4 << 20

// Why a reply cannot be searched for tokens. Clients read these, so they hold
// nothing from the reply.
var (
	errTooLarge = errors.New("it is larger than 4 MiB")
	errEncoding = errors.New("its Content-Encoding cannot be read")
	errPartial  = errors.New("it is partial, cut short or not valid JSON")
)

// forward runs next, and sees to it that no token minted with the backend key
// leaves in the reply. Anyone can sign in with that key and ask for a flagged
// session, whose holder could then name any address to the engine.
func (h *Handler) forward(w http.ResponseWriter, out *http.Request, next caddyhttp.Handler, p *passage) error {
	if p.credential != credentialBackendKey && p.credential != credentialCookie {
		return next.ServeHTTP(w, out)
	}
	reply := &replyWriter{w: w, handler: h, request: out, passage: p}
	if p.credential == credentialBackendKey && h.Sessions != sessionsPlain {
		reply.guarded = true
		if h.streams(out) {
			reply.streamPath = out.URL.Path
		} else {
			askForWholeReply(out.Header)
		}
	}
	return reply.serve(next)
}

// askForWholeReply takes away the client's ways to get a reply that we cannot read.
func askForWholeReply(header http.Header) {
	header["Accept-Encoding"] = []string{"identity"}
	delete(header, "Range")
	delete(header, "If-Range")
	// After an upgrade to h2c, the reply would travel inside the tunnel.
	if !strings.EqualFold(first(header["Upgrade"]), "websocket") {
		delete(header, "Upgrade")
	}
}

// sealReply returns the body to send in place of body, and makes the headers of
// w fit it.
func (h *Handler) sealReply(w http.ResponseWriter, r *http.Request, c *client, body []byte) ([]byte, error) {
	if len(body) == 0 {
		return nil, nil
	}
	header := w.Header()
	body, err := decodeBody(header, body)
	if err != nil {
		return nil, err
	}

	var inCookie seal.Token
	var setCookie bool
	if path := first(r.Header["X-Contember-Token-Path"]); path != "" && h.usesCookie(r, c) {
		inCookie, setCookie = tokenAt(body, path)
	}
	sealed, count, err := seal.ReplaceTokens(body, func(dst []byte, token seal.Token) []byte {
		if setCookie && token == inCookie {
			return append(dst, sessionPlaceholder...)
		}
		return h.keyring.AppendSealed(dst, token)
	})
	if err != nil {
		// Without a type, only a body that starts like JSON is taken for it.
		if first(header["Content-Type"]) != "" || bytes.IndexAny(bytes.TrimSpace(body), `{["`) == 0 {
			return nil, errPartial
		}
		sealed = body
	}

	if setCookie {
		http.SetCookie(w, sessionCookie(r, c, string(h.keyring.AppendSealed(nil, inCookie)), cookieMaxAge))
	}
	if count > 0 {
		metrics.tokensSealed.Add(float64(count))
		header["Cache-Control"] = []string{"no-store"}
		dropValidators(header)
	}
	header["Content-Length"] = []string{strconv.Itoa(len(sealed))}
	return sealed, nil
}

// decodeBody undoes gzip, which an upstream may use although it was not asked to.
func decodeBody(header http.Header, body []byte) ([]byte, error) {
	switch strings.ToLower(strings.Join(header["Content-Encoding"], ",")) {
	case "", "identity":
		return body, nil
	case "gzip", "x-gzip":
	default:
		return nil, errEncoding
	}
	reader, err := gzip.NewReader(bytes.NewReader(body))
	if err != nil {
		return nil, errEncoding
	}
	if body, err = io.ReadAll(io.LimitReader(reader, maxReply+1)); err != nil {
		return nil, errPartial
	}
	if len(body) > maxReply {
		return nil, errTooLarge
	}
	delete(header, "Content-Encoding")
	dropValidators(header)
	return body, nil
}

// dropValidators removes the headers that vouch for the upstream's exact bytes.
func dropValidators(header http.Header) {
	for _, name := range []string{"Etag", "Content-Digest", "Repr-Digest", "Digest", "Content-Md5"} {
		delete(header, name)
	}
}
