package session

import (
	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/secret"
)

// noteRefusals acts on the upstreams' 401s, whatever the client gets in their place. It
// reports a key that was refused, and clears the cookie of a session that has ended.
//
// Nothing here renews the cookie. This reply may arrive after somebody else has signed in on
// that browser, who would then act as the earlier user.
func (rw *Reply) noteRefusals(seen observation) {
	var keyRefused, sessionRefused bool
	for _, reply := range seen.replies {
		if reply.refused {
			hadKey, hadSession := rw.credentialOf(reply)
			keyRefused = keyRefused || hadKey
			sessionRefused = sessionRefused || hadSession
		}
	}
	if keyRefused {
		rw.middleware.Observer.KeyRejected()
	}
	if sessionRefused && rw.private {
		rw.middleware.Cookie.Clear(rw.w, rw.request)
	}
}

// credentialOf tells what an upstream has judged. A header_up may have replaced what the edge chose.
func (rw *Reply) credentialOf(reply upstreamReply) (isKey, isSession bool) {
	if reply.Request == nil { // a proxy in a plugin's routes
		isKey = rw.keyed || rw.watch.sawKey()
		return isKey, !isKey && rw.request.Client.HasSession()
	}
	sent := header.First(reply.Request.Header["Authorization"]) // the engine reads no other line
	token, _ := secret.CutBearer(sent)
	return rw.middleware.IsKey(sent), rw.request.Client.IsSession(token)
}
