// Package session keeps the engine's tokens from clients. It seals those in
// replies, and owns the cookie in which a browser may hold one.
package session

import (
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/engine"
	"github.com/caddy-contember/caddy-contember/internal/flagging"
	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
	"github.com/caddy-contember/caddy-contember/internal/seal"
)

// Request is a request on its way to the engine.
type Request struct {
	*http.Request
	Client Client
}

// Client is the sender of a Request.
type Client interface {
	// PeerTrusted reports whether the headers of the connection's peer are believed.
	PeerTrusted() bool
	// SetForwardedHeaders puts the client into the X-Forwarded-For and User-Agent of r,
	// which the engine reads even when the credential has no flag.
	SetForwardedHeaders(r *http.Request)
	// SetSession is told the raw token of the session that the client has just got.
	SetSession(token string)
}

// Observer is told what a Middleware sees and does.
type Observer interface {
	TokensSealed(count int)
	FlagAsked(flagged bool, err error)
	KeyRejected()
	SignInWithClientToken(r *http.Request)
	HTTPSNotStated()
	CookieRefused(r *http.Request)
	ReplyBlocked(r *http.Request, reason error)
}

// Middleware passes requests to the next handler, and edits the engine's replies to them.
type Middleware struct {
	Keyring  *seal.Keyring // seals tokens; if it is nil, clients get them raw
	AskFlag  bool          // ask the engine whether a new session is flagged, to seal it as such
	AddFlag  bool          // add the flag to each sign-in (flag_sessions)
	IsKey    func(authorization string) bool
	Cookie   *Cookie
	Proxies  *proxies.Finder
	Observer Observer
}

// ServeBackendKey runs next, and sees to it that no token minted with the backend
// key leaves in the reply. Anyone can sign in with that key and ask for a flagged
// session, whose holder could then name any address to the engine.
func (m *Middleware) ServeBackendKey(w http.ResponseWriter, r Request, next caddyhttp.Handler) error {
	reply := m.newReplyWriter(w, r)
	if reply.seals && !reply.streaming {
		askForWholeReply(r.Header)
	}
	return reply.serve(next)
}

// newReplyWriter must be called before the next handler can edit r.
func (m *Middleware) newReplyWriter(w http.ResponseWriter, r Request) *replyWriter {
	reply := &replyWriter{w: w, middleware: m, request: r, entryPath: r.URL.Path, seals: m.Keyring != nil}
	r.markEarlierReply()
	if !reply.seals {
		return reply
	}
	reply.streaming = m.streams(r.Request)
	asksOnlyIfMentioned := m.AskFlag && !m.AddFlag
	if !reply.streaming && asksOnlyIfMentioned {
		reply.recording = flagging.Record(r.Request)
	}
	mayWantCookie := !reply.streaming || r.Header[tokenPathHeader] != nil
	reply.maySetCookie = mayWantCookie && m.Cookie.usable(r)
	return reply
}

// FlagSignIns adds the flag to the sign-ins in r, if flag_sessions is on and r is for the
// Tenant API. It returns what flagging.Request does.
func (m *Middleware) FlagSignIns(r *http.Request) (unread io.ReadCloser) {
	if m.AddFlag && !m.streams(r) && m.reachesTenant(r) {
		return flagging.Request(r)
	}
	return nil
}

// ServeClientToken runs next for a request with a token of the client's own. A sign-in
// with such a token gets neither the flag nor the cookie, so it is reported if the
// operator has asked for either.
func (m *Middleware) ServeClientToken(w http.ResponseWriter, r Request, next caddyhttp.Handler) error {
	var recording *flagging.Recording
	if (m.AddFlag || m.Cookie.enabled) && m.reachesTenant(r.Request) {
		recording = flagging.Record(r.Request)
	}
	gainedKey, err := m.forward(w, r, next)
	if recording != nil && !gainedKey && recording.SignsIn() {
		m.Observer.SignInWithClientToken(r.Request)
	}
	return err
}

// ServeSealedToken runs next for a request with an opened session.
func (m *Middleware) ServeSealedToken(w http.ResponseWriter, r Request, next caddyhttp.Handler) error {
	_, err := m.forward(w, r, next)
	return err
}

// streams reports whether r is sure to reach a route of the engine that mints no
// tokens, so that the reply can pass untouched.
func (m *Middleware) streams(r *http.Request) bool {
	return engine.IsStreamingPath(r.URL) && m.Proxies.Placed(r) && m.Proxies.AllRewrites(r, engine.IsStreamingPath)
}

// reachesTenant reports whether r seems to be for the Tenant API.
func (m *Middleware) reachesTenant(r *http.Request) bool {
	return engine.IsTenantPath(r.URL) || !m.Proxies.AllRewrites(r, func(u *url.URL) bool { return !engine.IsTenantPath(u) })
}

// askForWholeReply removes the headers by which a client could get a reply that we cannot
// search for tokens: a compressed one, a part of one, or one in another protocol.
func askForWholeReply(headers http.Header) {
	headers["Accept-Encoding"] = []string{"identity"}
	delete(headers, "Range")
	delete(headers, "If-Range")
	refuseTunnel(headers)
}

// refuseTunnel prevents an upgrade to h2c, after which the reply would travel inside the tunnel.
func refuseTunnel(headers http.Header) {
	if !strings.EqualFold(header.First(headers["Upgrade"]), "websocket") {
		delete(headers, "Upgrade")
	}
}
