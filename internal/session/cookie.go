package session

import (
	"net/http"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/header"
)

// Placeholder is what Contember's admin holds, and sends as its token, in place of
// the session in the cookie.
const Placeholder = "__SESSION_TOKEN__"

// Browsers store the cookie under these names, so they must never change.
const (
	cookieName       = "contember_session"
	secureCookieName = "__Host-" + cookieName // no other host, and no plain HTTP page, can set it

	// The engine decides when a session ends. This is the longest that browsers
	// allow, and it starts again whenever the Tenant API accepts the cookie.
	cookieMaxAge = 400 * 24 * 60 * 60
)

// Cookie keeps a sealed token where a page's scripts cannot read it.
type Cookie struct {
	Enabled bool // if not, it is still removed from requests
}

// usable reports whether r may read or set the session cookie.
//
// SameSite is not enough: it lets sibling subdomains in. Nor is the method a
// guide, as it is for http.CrossOriginProtection: the engine runs mutations from
// GET. A request with neither header below is same-origin or not a browser's,
// since both uses of the cookie need a custom header, and across origins that
// brings Origin with it.
func (c *Cookie) usable(r Request) bool {
	if !c.Enabled {
		return false
	}
	if site := r.Header["Sec-Fetch-Site"]; site != nil {
		return len(site) == 1 && site[0] == "same-origin"
	}
	scheme := "http://"
	if overHTTPS(r) {
		scheme = "https://"
	}
	origin := r.Header["Origin"]
	return origin == nil || len(origin) == 1 && strings.EqualFold(origin[0], scheme+r.Host)
}

// overHTTPS reports whether the client's connection is encrypted, here or at a
// trusted proxy.
func overHTTPS(r Request) bool {
	if r.TLS != nil {
		return true
	}
	if !r.Client.PeerTrusted() {
		return false
	}
	// Any hop will do. A client that lies about this only makes its own cookie stricter.
	for _, name := range []string{"X-Forwarded-Proto", "Forwarded", "Cloudfront-Forwarded-Proto"} {
		hops := strings.ToLower(strings.Join(r.Header[name], ","))
		for item := range strings.FieldsFuncSeq(hops, func(c rune) bool { return c == ',' || c == ';' }) {
			if item = header.Trim(item); item == "https" || item == "proto=https" || item == `proto="https"` {
				return true
			}
		}
	}
	return false
}

func (*Cookie) name(secure bool) string {
	if secure {
		return secureCookieName
	}
	return cookieName
}

func (c *Cookie) set(w http.ResponseWriter, r Request, value string, maxAge int) {
	secure := overHTTPS(r)
	http.SetCookie(w, &http.Cookie{ //nolint:gosec // Secure whenever the connection is.
		Name: c.name(secure), Value: value, Path: "/", MaxAge: maxAge,
		Secure: secure, HttpOnly: true, SameSite: http.SameSiteStrictMode,
	})
}

// Read returns the sealed token in the cookie, if r may use it.
func (c *Cookie) Read(r Request) (string, bool) {
	if !c.usable(r) {
		return "", false
	}
	// The edge sets one. Of two, one was planted, and nothing tells which.
	cookies := r.CookiesNamed(c.name(overHTTPS(r)))
	if len(cookies) != 1 {
		return "", false
	}
	return cookies[0].Value, true
}

// renew gives the cookie that r has its whole life again.
func (c *Cookie) renew(w http.ResponseWriter, r Request, sealed string) {
	c.set(w, r, sealed, cookieMaxAge)
	w.Header()["Cache-Control"] = []string{"no-store"}
}

// Clear tells the browser to forget the cookie.
func (c *Cookie) Clear(w http.ResponseWriter, r Request) { c.set(w, r, "", -1) }

// Remove takes the cookie out of a request's headers.
func (*Cookie) Remove(headers http.Header) {
	header.RemoveItems(headers, "Cookie", ";", func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		name = header.Trim(name)
		return name == cookieName || name == secureCookieName
	})
}
