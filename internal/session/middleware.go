// Package session keeps the engine's tokens from clients. It seals those in
// replies, and owns the cookie in which a browser may hold one.
package session

import (
	"net/http"

	"github.com/caddy-contember/caddy-contember/internal/credential"
	"github.com/caddy-contember/caddy-contember/internal/engine"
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
	// HasSession reports whether the edge has opened a session for the client, and IsSession whether token is that one.
	HasSession() bool
	IsSession(token string) bool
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
	Site     *proxies.Site
	Observer Observer
}

// NewReply returns the Reply for a request whose credential is of a kind, or nil if the edge has nothing to do with that.
//
// No token minted with the backend key may leave in a reply. Anyone can sign in with that key and
// ask for a flagged session, whose holder could then name any address to the engine. That goes
// for a key that a later handler adds, too, as a header_up does that is left over from before the edge.
func (m *Middleware) NewReply(w http.ResponseWriter, r Request, kind credential.Kind) *Reply {
	layout := m.Site.Layout()
	keyed := kind == credential.BackendKey
	private := kind == credential.Cookie || kind == credential.MissingCookie
	reportsSignIn := kind == credential.ClientToken && (m.AddFlag || m.Cookie.enabled) && (layout.Rewrites || engine.IsTenantPath(r.URL))
	if !keyed && !private && !layout.MayAddKey() && !reportsSignIn {
		return nil
	}
	reply := &Reply{w: w, middleware: m, request: r, keyed: keyed, private: private, reportsSignIn: reportsSignIn}
	if !keyed && m.needsKeyWatch(r) {
		reply.request.Request, reply.watch = watchForKey(r.Request, m.IsKey)
	}
	return reply
}

// needsKeyWatch is for a request to which the edge has not added the key. It spares those for content the cost.
func (m *Middleware) needsKeyWatch(r Request) bool {
	layout := m.Site.Layout()
	mayMint := layout.Rewrites || !engine.MintsNoTokens(r.Request)
	return layout.HasPlugin || layout.SetsAuthorization && mayMint
}
