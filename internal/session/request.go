package session

import (
	"io"
	"net/http"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/engine"
	"github.com/caddy-contember/caddy-contember/internal/flagging"
	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
)

// A request is made ready for its reply twice: as it leaves the edge, and as a proxy sends it. Only
// the second knows the engine's path for sure, but only the first comes before other handlers.
//
// If either has read from the body, it returns a replacement for other holders of that body, as
// flagging.Request does.

// Prepare must be called before Serve.
func (rw *Reply) Prepare() (unread io.ReadCloser) {
	m, r := rw.middleware, rw.request.Request
	mayMint := !engine.MintsNoTokens(r)
	unread = rw.prepareForTenant(r)
	rw.flaggedAtEdge = rw.keyed && rw.forTenant
	if m.Keyring == nil {
		return unread
	}

	// A proxy that we watch can be told later, if nothing else compresses or replays its reply.
	layout := rw.layout()
	rw.askForWholeReply(r, layout.HasPlugin || layout.Encodes || layout.ReplacesReplies)

	asksOnlyIfMentioned := m.AskFlag && !m.AddFlag
	if mayMint && asksOnlyIfMentioned && rw.mayCarryKey() && rw.recording == nil {
		rw.recording = flagging.Record(r)
	}
	mayWantCookie := mayMint || r.Header[tokenPathHeader] != nil
	rw.maySetCookie = mayWantCookie && m.Cookie.usable(rw.request)
	return unread
}

// Sending takes each attempt of a proxy after the edge.
func (rw *Reply) Sending(attempt proxies.Attempt) (unread io.ReadCloser) {
	// A retry has the headers of the first attempt, which the transport may still be reading.
	isRetry := rw.upstreams.add(attempt, rw.placeholders(), rw.w.Header(), rw.isReplacing())
	if !rw.layout().HasPlugin { // then upstreams has each earlier attempt, such as that of a gate which gets the key
		rw.watch.forgetKey()
	}
	if rw.middleware.Keyring != nil && !isRetry {
		rw.askForWholeReply(attempt.Request, true)
	}
	if rw.flaggedAtEdge {
		return nil
	}
	return rw.prepareForTenant(attempt.Request)
}

// prepareForTenant flags or records r, if it is for the Tenant API.
func (rw *Reply) prepareForTenant(r *http.Request) (unread io.ReadCloser) {
	flags := rw.keyed && rw.middleware.AddFlag
	if !flags && !rw.reportsSignIn || !engine.IsTenantPath(r.URL) {
		return nil
	}
	rw.forTenant = true
	if flags {
		return flagging.Request(r)
	}
	if rw.recording == nil {
		rw.recording = flagging.Record(r)
	}
	return nil
}

// reportSignIn is for a sign-in with a token of the client's own, which gets neither the flag nor the cookie.
func (rw *Reply) reportSignIn(seen observation) {
	if rw.reportsSignIn && rw.forTenant && rw.recording.SignsIn() && !rw.answersKey(seen.replies) {
		rw.middleware.Observer.SignInWithClientToken(rw.request.Request)
	}
}

func (rw *Reply) mayCarryKey() bool { return rw.keyed || rw.layout().MayAddKey() }

// askForWholeReply removes the headers by which a client could get a reply that we cannot
// search for tokens: one in another protocol, a part of one, or a compressed one.
func (rw *Reply) askForWholeReply(r *http.Request, uncompressed bool) {
	if !rw.mayCarryKey() || engine.MintsNoTokens(r) {
		return
	}
	// After an upgrade to h2c, the reply would travel inside the tunnel.
	if !strings.EqualFold(header.First(r.Header["Upgrade"]), "websocket") {
		delete(r.Header, "Upgrade")
	}
	if !rw.keyed && !engine.IsTenantPath(r.URL) {
		return // most likely no key is added
	}
	delete(r.Header, "Range")
	delete(r.Header, "If-Range")
	if uncompressed {
		r.Header["Accept-Encoding"] = []string{"identity"}
	}
}
