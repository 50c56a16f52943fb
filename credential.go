package contember

import (
	"crypto/subtle"
	"net/http"
	"slices"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/credential"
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

// privilegedHeaders make the engine do more for a key than its plain roles. They
// are for the key's owner, not for a caller who borrows it.
var privilegedHeaders = []string{
	"X-Contember-Assume-Identity",
	"X-Contember-Assume-Membership",
	"X-Contember-Debug",
	"X-Contember-Test-Session",
}

// credentials chooses what a request carries to the engine.
type credentials struct {
	backendKey string   // as a value of Authorization
	public     []string // the tokens that stand for it
	pass       bool     // a client's own token reaches the engine
	keyring    *seal.Keyring
	cookie     *session.Cookie
}

// grant is the credential that was chosen for one request, and what is known about it.
type grant struct {
	authorization string // the header that the engine gets, if any
	kind          credential.Kind
	flagged       bool // the engine is known to believe our headers
	replaced      bool // the client sent a token of its own, and it was dropped
	rejected      bool // a sealed token did not open, so the request must go no further
}

// session returns the token that was opened, or "".
func (g *grant) session() string {
	if g.kind != credential.Sealed && g.kind != credential.Cookie {
		return ""
	}
	return strings.TrimPrefix(g.authorization, bearerPrefix)
}

// restore is for a handler in a handle_response route, which has dropped the credential on
// the way to this second engine.
func (g *grant) restore(headers http.Header) {
	if headers[headerAuthorization] == nil && g.authorization != "" {
		headers[headerAuthorization] = []string{g.authorization}
	}
}

// authorize sets the Authorization header of out.
func (c *credentials) authorize(out session.Request) grant {
	g := c.choose(out)
	c.cookie.Remove(out.Header)
	if g.authorization == "" {
		delete(out.Header, headerAuthorization)
	} else {
		out.Header[headerAuthorization] = []string{g.authorization}
	}
	if g.kind == credential.BackendKey {
		for _, name := range privilegedHeaders {
			delete(out.Header, name)
		}
	}
	return g
}

func (c *credentials) choose(out session.Request) grant {
	sent := header.First(out.Header[headerAuthorization])
	// The engine takes no other scheme than Bearer. A Basic header, say, is meant for a
	// guard in front of the edge, and counts as no token.
	token, bearer := secret.CutBearer(sent)

	switch {
	case token == session.Placeholder:
		sealed, ok := c.cookie.Read(out)
		if !ok {
			return grant{kind: credential.MissingCookie}
		}
		return c.open(credential.Cookie, sealed)

	case seal.LooksSealed(token):
		return c.open(credential.Sealed, token)

	case !bearer || c.isKey(token) || slices.Contains(c.public, token):
		return c.grantKey(false)

	case c.pass:
		return grant{kind: credential.ClientToken, authorization: sent}

	default:
		return c.grantKey(token != "")
	}
}

// isKey reports whether the engine would take token for the backend key. What is minted with
// that key must be sealed, whoever has put it into the request.
func (c *credentials) isKey(token string) bool {
	// The engine reads headers as Latin-1, where the byte A0 is white space.
	for token != "" && (token[0] == ' ' || token[0] == '\t' || token[0] == 0xA0) {
		token = token[1:]
	}
	return subtle.ConstantTimeCompare([]byte(token), []byte(c.backendKey[len(bearerPrefix):])) == 1
}

// namesKey is isKey for a value of Authorization.
func (c *credentials) namesKey(authorization string) bool {
	token, _ := secret.CutBearer(header.Trim(authorization))
	return c.isKey(token)
}

func (c *credentials) grantKey(replaced bool) grant {
	return grant{kind: credential.BackendKey, authorization: c.backendKey, flagged: true, replaced: replaced}
}

func asksForCookie(r *http.Request) bool {
	token, _ := secret.CutBearer(header.First(r.Header[headerAuthorization]))
	return token == session.Placeholder
}

// open grants the session inside a sealed token.
func (c *credentials) open(from credential.Kind, sealed string) grant {
	value, ok := c.keyring.AppendOpened(append(make([]byte, 0, 64), bearerPrefix...), sealed)
	if !ok {
		return grant{kind: from, rejected: true}
	}
	text := string(value)
	if c.namesKey(text) { // its holder can have it sealed, by getting the engine to echo it
		return c.grantKey(false)
	}
	return grant{kind: from, authorization: text, flagged: seal.IsFlagged(sealed)}
}

// reject answers a request whose sealed token did not open.
func (c *credentials) reject(w http.ResponseWriter, r session.Request, from credential.Kind) {
	if from == credential.Cookie {
		c.cookie.Clear(w, r)
	}
	w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
	engine.WriteError(w, r.Request, http.StatusUnauthorized, "Authorization failure: the session token is damaged or was sealed with another secret")
}
