package contember

import (
	"encoding/json"
	"net/http"
	"strconv"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/seal"
)

// Browsers store the cookie under these names, so they must never change.
const (
	cookieName       = "contember_session"
	secureCookieName = "__Host-" + cookieName // no other host, and no plain HTTP page, can set it

	cookieMaxAge = 14 * 24 * 60 * 60
)

// usesCookie reports whether r may read or set the session cookie.
//
// SameSite is not enough: it lets sibling subdomains in. Nor is the method a
// guide, as it is for http.CrossOriginProtection: the engine runs mutations from
// GET. A request with neither header below is same-origin or not a browser's,
// since both uses of the cookie need a custom header, and across origins that
// brings Origin with it.
func (h *Handler) usesCookie(r *http.Request, c *client) bool {
	if h.Sessions != sessionsCookie {
		return false
	}
	if site := r.Header["Sec-Fetch-Site"]; site != nil {
		return len(site) == 1 && site[0] == "same-origin"
	}
	scheme := "http://"
	if overHTTPS(r, c) {
		scheme = "https://"
	}
	origin := r.Header["Origin"]
	return origin == nil || len(origin) == 1 && strings.EqualFold(origin[0], scheme+r.Host)
}

// overHTTPS reports whether the client's connection is encrypted, here or at a
// trusted proxy.
func overHTTPS(r *http.Request, c *client) bool {
	if r.TLS != nil {
		return true
	}
	if !c.peerTrusted() {
		return false
	}
	// Any hop will do. A client that lies about this only makes its own cookie stricter.
	for _, name := range []string{"X-Forwarded-Proto", "Forwarded"} {
		hops := strings.ToLower(strings.Join(r.Header[name], ","))
		for item := range strings.FieldsFuncSeq(hops, func(c rune) bool { return c == ',' || c == ';' }) {
			if item = trimBlanks(item); item == "https" || item == "proto=https" || item == `proto="https"` {
				return true
			}
		}
	}
	return false
}

func sessionCookie(r *http.Request, c *client, value string, maxAge int) *http.Cookie {
	secure := overHTTPS(r, c)
	name := cookieName
	if secure {
		name = secureCookieName
	}
	return &http.Cookie{ //nolint:gosec // Secure whenever the connection is.
		Name: name, Value: value, Path: "/", MaxAge: maxAge,
		Secure: secure, HttpOnly: true, SameSite: http.SameSiteStrictMode,
	}
}

// sessionFromCookie returns the sealed token in the cookie, if r may use it.
func (h *Handler) sessionFromCookie(r *http.Request, c *client) (string, bool) {
	if !h.usesCookie(r, c) {
		return "", false
	}
	// The edge sets one. Of two, one was planted, and nothing tells which.
	cookies := r.CookiesNamed(sessionCookie(r, c, "", 0).Name)
	if len(cookies) != 1 {
		return "", false
	}
	return cookies[0].Value, true
}

func clearSessionCookie(w http.ResponseWriter, r *http.Request, c *client) {
	http.SetCookie(w, sessionCookie(r, c, "", -1))
}

func removeSessionCookies(header http.Header) {
	removeItems(header, "Cookie", ";", func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		name = trimBlanks(name)
		return name == cookieName || name == secureCookieName
	})
}

// tokenAt returns the token in a JSON document at a path such as
// "data.mutation.result.token". A number in the path indexes an array.
func tokenAt(doc []byte, path string) (seal.Token, bool) {
	var value any
	if json.Unmarshal(doc, &value) != nil {
		return seal.Token{}, false
	}
	for step := range strings.SplitSeq(path, ".") {
		switch parent := value.(type) {
		case map[string]any:
			value = parent[step]
		case []any:
			i, err := strconv.Atoi(step)
			if err != nil || i < 0 || i >= len(parent) {
				return seal.Token{}, false
			}
			value = parent[i]
		default:
			return seal.Token{}, false
		}
	}
	text, _ := value.(string)
	return seal.ParseToken([]byte(text))
}
