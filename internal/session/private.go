package session

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/header"
)

// IsCacheOverride reports whether some shared caches obey a header in place of Cache-Control.
// That goes for CDN-Cache-Control and its vendors' variants too (RFC 9213).
func IsCacheOverride(name string) bool {
	return strings.HasSuffix(name, "-Cache-Control") || slices.Contains([]string{"Expires", "Surrogate-Control", "X-Accel-Expires", "Edge-Control"}, name)
}

// MarkPrivate keeps a reply to a request with the Placeholder out of caches. All users
// send that same Authorization, so a cache that tells them apart by it would serve one
// user's reply to the next.
func MarkPrivate(headers http.Header) {
	for name := range headers {
		if IsCacheOverride(name) {
			delete(headers, name)
		}
	}
	headers["Cache-Control"] = []string{"no-store"}

	// All in one line, since nginx before 1.23 reads only the last.
	header.RemoveItems(headers, "Vary", ",", func(name string) bool { return strings.EqualFold(name, "Cookie") })
	headers["Vary"] = []string{strings.Join(append(slices.Clip(headers["Vary"]), "Cookie"), ", ")}
}

// ServePlaceholder runs next for a request with the Placeholder. It keeps the reply
// private, and clears the cookie if it was used and its session has ended.
//
// It never renews the cookie. This reply may arrive after somebody else has signed in on
// that browser, who would then act as the earlier user.
func (m *Middleware) ServePlaceholder(w http.ResponseWriter, r Request, next caddyhttp.Handler, usedCookie bool) error {
	_, err := m.forward(&privateWriter{ResponseWriter: w, cookie: m.Cookie, request: r, usedCookie: usedCookie}, r, next)
	return err
}

type privateWriter struct {
	http.ResponseWriter
	cookie     *Cookie
	request    Request
	usedCookie bool
	started    bool
}

func (pw *privateWriter) WriteHeader(status int) {
	if !pw.started && isFinal(status) {
		pw.started = true
		MarkPrivate(pw.Header())
		if pw.usedCookie && engineRefused(pw.request, status, pw.Header()) {
			pw.cookie.Clear(pw.ResponseWriter, pw.request)
		}
	}
	pw.ResponseWriter.WriteHeader(status)
}

func (pw *privateWriter) Write(p []byte) (int, error) {
	if !pw.started {
		pw.WriteHeader(http.StatusOK)
	}
	return pw.ResponseWriter.Write(p)
}

// Unwrap lets http.ResponseController flush, set deadlines and take over a WebSocket.
func (pw *privateWriter) Unwrap() http.ResponseWriter { return pw.ResponseWriter }
