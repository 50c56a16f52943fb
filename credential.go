package contember

import (
	"net/http"

	"github.com/caddy-contember/caddy-contember/internal/seal"
	"github.com/caddy-contember/caddy-contember/internal/secret"
)

const (
	bearerPrefix = "Bearer "

	// Contember's admin sends these where it expects its host to supply a token.
	loginPlaceholder   = "__LOGIN_TOKEN__"
	sessionPlaceholder = "__SESSION_TOKEN__"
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
	sent := first(out.Header[headerAuthorization])
	token, _ := secret.CutBearer(sent)
	delete(out.Header, headerAuthorization)
	defer removeSessionCookies(out.Header)

	switch {
	case token == sessionPlaceholder:
		sealed, ok := h.sessionFromCookie(out, c)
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
func (h *Handler) open(header http.Header, sealed string) bool {
	value, ok := h.keyring.AppendOpened(append(make([]byte, 0, 64), bearerPrefix...), sealed)
	if ok {
		header[headerAuthorization] = []string{string(value)}
	}
	return ok
}

// rejectToken answers a request whose sealed token did not open.
func (h *Handler) rejectToken(w http.ResponseWriter, r *http.Request, p *passage) {
	metrics.tokensRejected.Inc()
	if p.credential == credentialCookie {
		clearSessionCookie(w, r, &p.client)
	}
	w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
	writeError(w, http.StatusUnauthorized, "Authorization failure: the session token is damaged or was sealed with another secret")
}
