package contember

import (
	"net/http"
	"strings"
	"testing"
)

const (
	cookieMode  = withKey + "sessions cookie\n"
	tokenPath   = "X-Contember-Token-Path: data.mutation.result.token"
	wantSession = "Authorization: Bearer __SESSION_TOKEN__"
)

// cookie returns the one cookie that the reply sets, or nil.
func (x exchange) cookie() *http.Cookie {
	x.t.Helper()
	cookies := (&http.Response{Header: x.header}).Cookies()
	if len(cookies) > 1 {
		x.t.Fatalf("cookies: %v", cookies)
	}
	if len(cookies) == 0 {
		return nil
	}
	return cookies[0]
}

func (x exchange) wantNoCookie() {
	x.t.Helper()
	if cookie := x.cookie(); cookie != nil {
		x.t.Errorf("Set-Cookie: %s", cookie)
	}
}

// wantCookie checks the Set-Cookie line, with T for a sealed token, and returns
// the header that sends the cookie back.
func (x exchange) wantCookie(want string) string {
	x.t.Helper()
	if got := sealedPattern.ReplaceAllString(x.header.Get("Set-Cookie"), "T"); got != want {
		x.t.Fatalf("Set-Cookie: %s\nwant        %s", got, want)
	}
	return "Cookie: " + x.cookie().Name + "=" + x.cookie().Value
}

const (
	plainCookie   = "contember_session=T; Path=/; Max-Age=1209600; HttpOnly; SameSite=Strict"
	secureCookie  = "__Host-contember_session=T; Path=/; Max-Age=1209600; HttpOnly; Secure; SameSite=Strict"
	clearedCookie = "contember_session=; Path=/; Max-Age=0; HttpOnly; SameSite=Strict"
)

func startSignedIn(t *testing.T) (e *edge, cookie string) {
	t.Helper()
	e = startEdge(t, cookieMode)
	e.answerWith(replyJSON(signInReply))
	x := e.from(publicPeer, "Authorization: Bearer __LOGIN_TOKEN__", tokenPath)
	x.wantBody(strings.Replace(signInReply, rawToken, "__SESSION_TOKEN__", 1))
	if got := x.header.Get("Cache-Control"); got != "no-store" {
		t.Errorf("Cache-Control: %s", got)
	}
	return e, x.wantCookie(plainCookie)
}

func TestCookieCountsOnlyWithThePlaceholderAndIsNeverForwarded(t *testing.T) {
	e, cookie := startSignedIn(t)
	x := e.from(publicPeer, wantSession, "Cookie: a=1", cookie+"; b=2; __Host-contember_session=x")
	x.wantHeader(headerAuthorization, "Bearer "+rawToken)
	x.wantHeader(headerForwardedFor, publicPeer)
	x.wantHeader("Cookie", "a=1; b=2")
	x.wantNoCookie()

	for _, authorization := range []string{"", "Bearer __LOGIN_TOKEN__", "Bearer own"} {
		x = e.from(publicPeer, cookie, "Authorization: "+authorization)
		x.wantHeader(headerAuthorization, "Bearer "+backendKey)
		x.wantHeader("Cookie")
	}
	e.from(publicPeer, wantSession).wantHeader(headerAuthorization)
	e.from(publicPeer, wantSession, cookie, cookie).wantHeader(headerAuthorization)

	e.reload(withKey)
	x = e.from(publicPeer, wantSession, cookie)
	x.wantHeader(headerAuthorization)
	x.wantHeader("Cookie")
	x = e.from(publicPeer, tokenPath)
	x.wantSealed(signInReply)
	x.wantNoCookie()
}

func TestOtherOriginsCanNeitherUseNorPlantTheCookie(t *testing.T) {
	e, cookie := startSignedIn(t)
	for _, request := range []string{"GET /tenant", "POST /tenant"} {
		for _, origin := range []string{
			"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Sec-Fetch-Site: none",
			"Sec-Fetch-Site: same-origin\r\nSec-Fetch-Site: cross-site",
			"Sec-Fetch-Site: cross-site\r\nOrigin: http://api.example.com",
			"Origin: http://evil.example", "Origin: http://other.example.com", "Origin: null", "Origin: ",
			"Origin: http://api.example.com:8080", "Origin: https://api.example.com", "Origin: http://api.example.com.evil.example",
			"Origin: http://api.example.com\r\nOrigin: http://evil.example",
		} {
			x := e.send(publicPeer, request, wantSession, cookie, origin)
			x.wantHeader(headerAuthorization)
			x.wantHeader("Cookie")
			x = e.send(publicPeer, request, tokenPath, origin)
			x.wantNoCookie()
			x.wantSealed(signInReply)
		}
		for _, origin := range []string{"Sec-Fetch-Site: same-origin", "Origin: http://api.example.com"} {
			e.send(publicPeer, request, wantSession, cookie, origin).wantHeader(headerAuthorization, "Bearer "+rawToken)
			e.send(publicPeer, request, tokenPath, origin).wantCookie(plainCookie)
		}
	}
}

func TestTokenPath(t *testing.T) {
	e, cookie := startSignedIn(t)
	for _, path := range []string{"", "data", "data.mutation.ok", "data.mutation.result.token.x", "nope", "..", "data.0", "__proto__"} {
		x := e.from(publicPeer, "X-Contember-Token-Path: "+path)
		x.wantSealed(signInReply)
		x.wantNoCookie()
	}
	e.from(publicPeer, wantSession, cookie, tokenPath).wantNoCookie()

	// No copy of the cookie's token is left for scripts, and other tokens are sealed.
	e.answerWith(replyJSON(`{"a":["` + otherKey + `"],"copy":"` + otherKey + `","b":"` + rawToken + `"}`))
	x := e.from(publicPeer, "X-Contember-Token-Path: a.0")
	x.wantSealed(`{"a":["__SESSION_TOKEN__"],"copy":"__SESSION_TOKEN__","b":"` + rawToken + `"}`)
	e.from(publicPeer, wantSession, x.wantCookie(plainCookie)).wantHeader(headerAuthorization, "Bearer "+otherKey)
	for _, path := range []string{"a.1", "a.-1", "a.x"} {
		e.from(publicPeer, "X-Contember-Token-Path: "+path).wantNoCookie()
	}
}

func TestCookieBehindATLSTerminator(t *testing.T) {
	e, plain := startSignedIn(t)
	for _, https := range []string{"X-Forwarded-Proto: https", "X-Forwarded-Proto: HTTPS, http", "Forwarded: for=1.2.3.4;proto=https"} {
		secure := e.from(privatePeer, tokenPath, https, "Origin: https://api.example.com").wantCookie(secureCookie)
		e.from(privatePeer, wantSession, https, secure).wantHeader(headerAuthorization, "Bearer "+rawToken)
		e.from(privatePeer, wantSession, https, secure, "Origin: http://api.example.com").wantHeader(headerAuthorization)
		// A sibling subdomain can set the name without the prefix.
		e.from(privatePeer, wantSession, https, plain).wantHeader(headerAuthorization)
		e.from(publicPeer, tokenPath, https).wantCookie(plainCookie)
	}
}

func TestCookieOverHTTPS(t *testing.T) {
	e, config := startTLS(t, cookieMode)
	e.answerWith(replyJSON(signInReply))
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
	url := "https://" + strings.Replace(e.addr, "127.0.0.1", "localhost", 1) + "/tenant"
	cookie := e.do(client, "POST", url, tokenPath).wantCookie(secureCookie)
	e.do(client, "POST", url, wantSession, cookie).wantHeader(headerAuthorization, "Bearer "+rawToken)
}

func TestCookieIsCleared(t *testing.T) {
	e, cookie := startSignedIn(t)
	x := e.from(publicPeer, wantSession, cookie+"0")
	x.wantRejected()
	x.wantCookie(clearedCookie)

	for _, refusal := range []http.HandlerFunc{replyStatus(401, `{}`), replyJSON(`{}`, "X-Contember-Original-Status: 401")} {
		e.answerWith(refusal)
		e.from(publicPeer, wantSession, cookie).wantCookie(clearedCookie)
		e.send(publicPeer, "POST /content/a/b", wantSession, cookie).wantCookie(clearedCookie)
		e.from(publicPeer, wantSession, cookie, "Sec-Fetch-Site: same-site").wantNoCookie()
		e.from(publicPeer, cookie).wantNoCookie()
	}
	e.answerWith(replyStatus(403, `{}`))
	e.from(publicPeer, wantSession, cookie).wantNoCookie()
}
