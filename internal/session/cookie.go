package session

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/seal"
	"github.com/caddy-contember/caddy-contember/internal/secret"
)

// Placeholder is what Contember's admin holds, and sends as its token, in place of
// the session in the cookie.
const Placeholder = "__SESSION_TOKEN__"

const (
	// Browsers store the cookie under these, so they must never change.
	defaultName  = "contember_session"
	securePrefix = "__Host-" // no other host, and no plain HTTP page, can set such a cookie

	tokenPathHeader = "X-Contember-Token-Path" //nolint:gosec // A header's name.

	// The engine decides when a session ends. This is the longest that browsers allow.
	cookieMaxAge = 400 * 24 * 60 * 60
)

// Cookie keeps a sealed token where a page's scripts cannot read it.
type Cookie struct {
	enabled               bool
	plainName, secureName string
	observer              Observer
}

// NewCookie returns a cookie with a name, or "" for the default. One that is not
// enabled is never set or read, but is still removed from requests.
func NewCookie(name string, enabled bool, observer Observer) (*Cookie, error) {
	name = cmp.Or(name, defaultName)
	switch {
	case !httpguts.ValidHeaderFieldName(name): // the same grammar
		return nil, fmt.Errorf("%s is not a cookie name; use letters, digits, - and _", secret.Quote(name))
	case browserPrefix.MatchString(name):
		return nil, errors.New("leave out the prefix; over HTTPS the name gains __Host- by itself")
	}
	return &Cookie{enabled: enabled, plainName: name, secureName: securePrefix + name, observer: observer}, nil
}

// browserPrefix matches the names that browsers refuse over plain HTTP.
var browserPrefix = regexp.MustCompile(`(?i)^__(host|secure|http)-`)

// usable reports whether r may read or set the session cookie.
//
// SameSite is not enough: it lets sibling subdomains in. Nor is the method a
// guide, as it is for http.CrossOriginProtection: the engine runs mutations from
// GET. A request with neither header below is same-origin or not a browser's,
// since both uses of the cookie need a custom header, and across origins that
// brings Origin with it.
func (c *Cookie) usable(r Request) bool {
	if !c.enabled {
		return false
	}
	if site := r.Header["Sec-Fetch-Site"]; site != nil {
		return len(site) == 1 && site[0] == "same-origin"
	}
	origins := r.Header["Origin"]
	if len(origins) != 1 {
		return origins == nil
	}
	scheme, defaultPort := "http://", ":80"
	if overHTTPS(r) {
		scheme, defaultPort = "https://", ":443"
	}
	return strings.TrimSuffix(strings.ToLower(origins[0]), defaultPort) == strings.TrimSuffix(strings.ToLower(scheme+r.Host), defaultPort)
}

// wanted returns the token in a reply that the sign-in r has asked to have in the cookie, if
// it may. To the page a refusal looks like a sign-in that does not stick, so it is reported.
// usable is what that method said before later handlers could edit r.
func (c *Cookie) wanted(r Request, usable bool, reply []byte) (token seal.Token, ok bool) {
	if path := header.First(r.Header[tokenPathHeader]); path != "" && c.enabled {
		token, ok = tokenAt(reply, path)
	}
	if ok && !usable {
		c.observer.CookieRefused(r.Request)
		return seal.Token{}, false
	}
	return token, ok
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

func (c *Cookie) name(secure bool) string {
	if secure {
		return c.secureName
	}
	return c.plainName
}

func (c *Cookie) set(w http.ResponseWriter, r Request, value string, maxAge int) {
	// A proxy may end TLS and not say so, but the page's Origin shows it. The name cannot
	// follow that, since a later GET has no Origin and must find the cookie.
	stated := overHTTPS(r)
	secure := stated || strings.HasPrefix(strings.ToLower(header.First(r.Header["Origin"])), "https://")
	if secure && !stated {
		c.observer.HTTPSNotStated()
	}
	http.SetCookie(w, &http.Cookie{ //nolint:gosec // Secure whenever the connection is.
		Name: c.name(stated), Value: value, Path: "/", MaxAge: maxAge,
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

// Clear tells the browser to forget the cookie.
func (c *Cookie) Clear(w http.ResponseWriter, r Request) { c.set(w, r, "", -1) }

// Remove takes the cookie out of a request's headers. One with the default name
// goes too: it is another edge's, or was ours before a change of name.
func (c *Cookie) Remove(headers http.Header) {
	header.RemoveItems(headers, "Cookie", ";", func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		name = strings.TrimPrefix(header.Trim(name), securePrefix)
		return name == c.plainName || name == defaultName
	})
}
