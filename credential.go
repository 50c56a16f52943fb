package contember

import (
	"net/http"

	"github.com/caddy-contember/caddy-contember/internal/engine"
	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/seal"
	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/session"
)

const (
	bearerPrefix = "Bearer "

	// Contember's admin sends this where it expects its host to supply a key.
	loginPlaceholder = "__LOGIN_TOKEN__"
)

// credential says what a request carries to the engine.
type credential uint8

const (
	credentialUntouched  credential = iota // there is no api_key
	credentialBackendKey                   // the api_key
	credentialSealed                       // the session in a sealed token
	credentialCookie                       // the session in the cookie
	credentialClient                       // the client's own, passed on
	credentialNone                         // a session was asked for, and there is none
	numCredentials
)

// credentialNames are label values of a metric, and so public API.
var credentialNames = [numCredentials]string{"untouched", "backend_key", "sealed", "cookie", "client", "none"}

// privilegedHeaders make the engine do more for a key than its plain roles. They
// are for the key's owner, not for a caller who borrows it.
var privilegedHeaders = []string{
	"X-Contember-Assume-Identity",
	"X-Contember-Assume-Membership",
	"X-Contember-Debug",
	"X-Contember-Test-Session",
}

// authorize sets the Authorization header of out. It reports false for a sealed
// token that does not open; that request must go no further.
func (h *Handler) authorize(out *http.Request, c *client) (credential, bool) {
	if h.authorization == "" {
		return credentialUntouched, true
	}
	sent := header.First(out.Header[headerAuthorization])
	token, _ := secret.CutBearer(sent)
	delete(out.Header, headerAuthorization)
	defer h.guard.Cookie.Remove(out.Header)

	switch {
	case token == session.Placeholder:
		sealed, ok := h.guard.Cookie.Read(session.Request{Request: out, PeerTrusted: c.peerTrusted()})
		if !ok {
			return credentialNone, true
		}
		return credentialCookie, h.open(out.Header, sealed)

	case seal.LooksSealed(token):
		return credentialSealed, h.open(out.Header, token)

	case h.ClientTokens == "pass" && sent != "" && token != loginPlaceholder:
		out.Header[headerAuthorization] = []string{sent}
		return credentialClient, true

	default:
		out.Header[headerAuthorization] = []string{h.authorization}
		for _, name := range privilegedHeaders {
			delete(out.Header, name)
		}
		return credentialBackendKey, true
	}
}

// open authorizes a request with the session inside a sealed token.
func (h *Handler) open(headers http.Header, sealed string) bool {
	value, ok := h.keyring.AppendOpened(append(make([]byte, 0, 64), bearerPrefix...), sealed)
	if ok {
		headers[headerAuthorization] = []string{string(value)}
	}
	return ok
}

// rejectToken answers a request whose sealed token did not open.
func (h *Handler) rejectToken(w http.ResponseWriter, r *http.Request, p *passage) {
	metrics.tokensRejected.Inc()
	if p.credential == credentialCookie {
		h.guard.Cookie.Clear(w, session.Request{Request: r, PeerTrusted: p.client.peerTrusted()})
	}
	w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
	engine.WriteError(w, http.StatusUnauthorized, "Authorization failure: the session token is damaged or was sealed with another secret")
}
