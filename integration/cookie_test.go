package integration

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const (
	cookieMode  = WithKey + "sessions cookie\n"
	tokenPath   = "X-Contember-Token-Path: data.mutation.result.token"
	wantSession = "Authorization: Bearer __SESSION_TOKEN__"
)

const (
	plainCookie   = "contember_session=T; Path=/; Max-Age=34560000; HttpOnly; SameSite=Strict"
	secureCookie  = "__Host-contember_session=T; Path=/; Max-Age=34560000; HttpOnly; Secure; SameSite=Strict"
	clearedCookie = "contember_session=; Path=/; Max-Age=0; HttpOnly; SameSite=Strict"
)

func startSignedIn(t *testing.T) (e *Edge, cookie string) {
	t.Helper()
	e = StartEdge(t, cookieMode)
	e.AnswerWith(ReplyJSON(SignInReply))
	x := e.From(PublicPeer, "Authorization: Bearer __LOGIN_TOKEN__", tokenPath)
	x.WantBody(strings.Replace(SignInReply, RawToken, "__SESSION_TOKEN__", 1))
	if got := x.Header.Get("Cache-Control"); got != "no-store" {
		t.Errorf("Cache-Control: %s", got)
	}
	return e, x.WantCookie(plainCookie)
}

func TestCookieCountsOnlyWithThePlaceholderAndIsNeverForwarded(t *testing.T) {
	e, cookie := startSignedIn(t)
	x := e.From(PublicPeer, wantSession, "Cookie: a=1", cookie+"; b=2; __Host-contember_session=x")
	x.WantHeader(headerAuthorization, "Bearer "+RawToken)
	x.WantHeader(headerForwardedFor, PublicPeer)
	x.WantHeader("Cookie", "a=1; b=2")

	for _, authorization := range []string{"", "Bearer __LOGIN_TOKEN__", "Bearer own"} {
		x = e.From(PublicPeer, cookie, "Authorization: "+authorization)
		x.WantHeader(headerAuthorization, "Bearer "+BackendKey)
		x.WantHeader("Cookie")
	}
	e.From(PublicPeer, wantSession).WantHeader(headerAuthorization)
	e.From(PublicPeer, wantSession, cookie, cookie).WantHeader(headerAuthorization)

	e.Reload(WithKey)
	x = e.From(PublicPeer, wantSession, cookie)
	x.WantHeader(headerAuthorization)
	x.WantHeader("Cookie")
	x = e.From(PublicPeer, tokenPath)
	x.WantSealed(SignInReply)
	x.WantNoCookie()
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
			x := e.Send(PublicPeer, request, wantSession, cookie, origin)
			x.WantHeader(headerAuthorization)
			x.WantHeader("Cookie")
			x = e.Send(PublicPeer, request, tokenPath, origin)
			x.WantNoCookie()
			x.WantSealed(SignInReply)
		}
		for _, origin := range []string{"Sec-Fetch-Site: same-origin", "Origin: http://api.example.com"} {
			e.Send(PublicPeer, request, wantSession, cookie, origin).WantHeader(headerAuthorization, "Bearer "+RawToken)
			e.Send(PublicPeer, request, tokenPath, origin).WantCookie(plainCookie)
		}
	}
}

func TestTokenPath(t *testing.T) {
	e, cookie := startSignedIn(t)
	for _, path := range []string{"", "data", "data.mutation.ok", "data.mutation.result.token.x", "nope", "..", "data.0", "__proto__"} {
		x := e.From(PublicPeer, "X-Contember-Token-Path: "+path)
		x.WantSealed(SignInReply)
		x.WantNoCookie()
	}
	e.From(PublicPeer, wantSession, cookie, tokenPath).WantNoCookie()

	// No copy of the cookie's token is left for scripts, and other tokens are sealed.
	e.AnswerWith(ReplyJSON(`{"a":["` + OtherKey + `"],"copy":"` + OtherKey + `","b":"` + RawToken + `"}`))
	x := e.From(PublicPeer, "X-Contember-Token-Path: a.0")
	x.WantSealed(`{"a":["__SESSION_TOKEN__"],"copy":"__SESSION_TOKEN__","b":"` + RawToken + `"}`)
	e.From(PublicPeer, wantSession, x.WantCookie(plainCookie)).WantHeader(headerAuthorization, "Bearer "+OtherKey)
	for _, path := range []string{"a.1", "a.-1", "a.x"} {
		e.From(PublicPeer, "X-Contember-Token-Path: "+path).WantNoCookie()
	}
}

func TestCookieBehindATLSTerminator(t *testing.T) {
	e, plain := startSignedIn(t)
	for _, https := range []string{"X-Forwarded-Proto: https", "X-Forwarded-Proto: HTTPS, http", "Forwarded: for=1.2.3.4;proto=https", "CloudFront-Forwarded-Proto: https"} {
		secure := e.From(PrivatePeer, tokenPath, https, "Origin: https://api.example.com").WantCookie(secureCookie)
		e.From(PrivatePeer, wantSession, https, secure).WantHeader(headerAuthorization, "Bearer "+RawToken)
		e.From(PrivatePeer, wantSession, https, secure, "Origin: http://api.example.com").WantHeader(headerAuthorization)
		// A sibling subdomain can set the name without the prefix.
		e.From(PrivatePeer, wantSession, https, plain).WantHeader(headerAuthorization)
		e.From(PublicPeer, tokenPath, https).WantCookie(plainCookie)
	}
}

func TestCookieBehindATLSTerminatorThatDoesNotSaySo(t *testing.T) {
	e, _ := startSignedIn(t)
	const browser = "Sec-Fetch-Site: same-origin\r\nOrigin: https://api.example.com"
	e.From(PrivatePeer, tokenPath, browser, "X-Forwarded-Proto: https").WantCookie(secureCookie)
	e.From(PrivatePeer, tokenPath, strings.Replace(browser, "https", "http", 1)).WantCookie(plainCookie)
	wantWarning(t)
	for _, peer := range []string{PrivatePeer, PublicPeer} {
		cookie := e.From(peer, tokenPath, browser).WantCookie(strings.TrimPrefix(secureCookie, "__Host-"))
		e.Send(peer, "GET /content/a/b", wantSession, cookie, "Sec-Fetch-Site: same-origin").WantHeader(headerAuthorization, "Bearer "+RawToken)
	}
	wantWarning(t, "X-Forwarded-Proto: https", "trusted_proxies")
}

func TestCookieOverHTTPS(t *testing.T) {
	e, config := startTLS(t, cookieMode)
	e.AnswerWith(ReplyJSON(SignInReply))
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
	url := "https://" + strings.Replace(e.Addr, "127.0.0.1", "localhost", 1) + "/tenant"
	cookie := e.Do(client, "POST", url, tokenPath).WantCookie(secureCookie)
	e.Do(client, "POST", url, wantSession, cookie).WantHeader(headerAuthorization, "Bearer "+RawToken)
}

func TestCookieIsCleared(t *testing.T) {
	e, cookie := startSignedIn(t)
	x := e.From(PublicPeer, wantSession, cookie+"0")
	x.WantRejected()
	x.WantCookie(clearedCookie)

	for _, refusal := range []http.HandlerFunc{ReplyStatus(401, `{}`), ReplyJSON(`{}`, "X-Contember-Original-Status: 401")} {
		e.AnswerWith(refusal)
		e.From(PublicPeer, wantSession, cookie).WantCookie(clearedCookie)
		e.Send(PublicPeer, "POST /content/a/b", wantSession, cookie).WantCookie(clearedCookie)
		e.From(PublicPeer, wantSession, cookie, "Sec-Fetch-Site: same-site").WantNoCookie()
		e.From(PublicPeer, cookie).WantNoCookie()
	}
	e.AnswerWith(ReplyStatus(403, `{}`))
	e.From(PublicPeer, wantSession, cookie).WantNoCookie()
}

// A reply that set the cookie again could arrive after another person's sign-in.
func TestOnlyASignInSetsTheCookie(t *testing.T) {
	e, cookie := startSignedIn(t)
	e.AnswerWith(ReplyJSON(`{}`))
	e.From(PublicPeer, wantSession, cookie).WantNoCookie()
	e.Send(PublicPeer, "GET /content/a/b", wantSession, cookie).WantNoCookie()
	e.From(PublicPeer, wantSession, cookie, "Sec-Fetch-Site: same-site").WantNoCookie()
	e.From(PublicPeer, "Authorization: Bearer "+SealedPattern.FindString(cookie), cookie).WantNoCookie()
}

func TestTwoEdgesOnOneHostKeepTheirCookiesApart(t *testing.T) {
	edge := func(prefix, options string) string {
		return "handle_path " + prefix + "/* {\n" + Shortcut(cookieMode+"trusted_proxies "+PrivatePeer+"\n"+options) + "}\n"
	}
	named := func(cookie string) string { return strings.Replace(cookie, "contember_session", "shop", 1) }
	e := StartSite(t, edge("/a", "")+edge("/b", "cookie_name shop\nsession_secret "+SecretB))
	e.AnswerWith(ReplyJSON(SignInReply))
	a := e.Send(PublicPeer, "POST /a/tenant", tokenPath).WantCookie(plainCookie)
	e.Send(PrivatePeer, "POST /b/tenant", tokenPath, "X-Forwarded-Proto: https").WantCookie(named(secureCookie))
	e.AnswerWith(ReplyJSON(strings.Replace(SignInReply, RawToken, OtherKey, 1)))
	b := e.Send(PublicPeer, "POST /b/tenant", tokenPath).WantCookie(named(plainCookie))

	e.Send(PublicPeer, "POST /a/tenant", wantSession, a, b).WantHeader(headerAuthorization, "Bearer "+RawToken)
	x := e.Send(PublicPeer, "POST /b/tenant", wantSession, a, b+"; __Host-shop=x; other=1")
	x.WantHeader(headerAuthorization, "Bearer "+OtherKey)
	x.WantHeader("Cookie", "other=1")
	x = e.Send(PublicPeer, "POST /b/tenant", wantSession, a)
	x.WantHeader(headerAuthorization)
	x.WantNoCookie()
	e.AnswerWith(ReplyStatus(401, `{}`))
	e.Send(PublicPeer, "POST /b/tenant", wantSession, a, b).WantCookie(named(clearedCookie))
}

func TestRepliesToThePlaceholderStayOutOfCaches(t *testing.T) {
	e, cookie := startSignedIn(t)
	wantPrivate := func(x Exchange, vary string) {
		t.Helper()
		if got := fmt.Sprint(x.Header["Cache-Control"], x.Header["Vary"]); got != "[no-store] ["+vary+"]" || strings.Contains(fmt.Sprint(x.Header), "3600") {
			t.Errorf("got %d %v", x.Status, x.Header)
		}
	}
	e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.Header()["Vary"] = []string{"Origin, cookie", "Accept-Encoding"}
		ReplyJSON(`{}`, "Cache-Control: public, s-maxage=3600", "CDN-Cache-Control: max-age=3600", "Surrogate-Control: max-age=3600",
			"X-Accel-Expires: 3600", "Expires: Thu, 01 Jan 3600 00:00:00 GMT")(w, r)
	})
	for _, request := range []string{"GET /content/a/b", "POST /tenant", "GET /export", "HEAD /other"} {
		for _, sent := range []string{cookie, "Cookie: other=1", cookie + "\r\nSec-Fetch-Site: cross-site"} {
			wantPrivate(e.Send(PublicPeer, request, wantSession, sent), "Origin, Accept-Encoding, Cookie")
		}
	}
	if x := e.Send(PublicPeer, "GET /content/a/b", cookie); x.Header.Get("Cache-Control") != "public, s-maxage=3600" {
		t.Errorf("an anonymous reply got %v", x.Header)
	}

	wantPrivate(e.From(PublicPeer, wantSession, cookie+"0"), "Cookie")
	wantPrivate(e.Send(PublicPeer, "GET //tenant", wantSession, cookie), "Cookie")
	e.Upstream.Close()
	wantPrivate(e.From(PublicPeer, wantSession, cookie), "Cookie")
}

func TestADefaultPortIsNoPort(t *testing.T) {
	e, cookie := startSignedIn(t)
	for _, pair := range [][2]string{{"http://admin.test", "admin.test:80"}, {"http://Admin.test:80", "admin.test"}, {"http://[::1]", "[::1]:80"}, {"http://a:8080", "a:8080"}} {
		e.From(PublicPeer, wantSession, cookie, "Origin: "+pair[0], "Host: "+pair[1]).WantHeader(headerAuthorization, "Bearer "+RawToken)
	}
	e.From(PrivatePeer, tokenPath, "X-Forwarded-Proto: https", "Origin: https://a", "Host: a:443").WantCookie(secureCookie)
	for _, pair := range [][2]string{{"http://a", "a:443"}, {"http://a", "a:8080"}, {"http://a:8080", "a:8081"}, {"http://b:8080", "a"}} {
		e.From(PublicPeer, wantSession, cookie, "Origin: "+pair[0], "Host: "+pair[1]).WantHeader(headerAuthorization)
	}
	e.From(PublicPeer, "Origin: http://admin.test:8080", "Host: admin.test")
	wantWarning(t)
}

func TestASignInThatGetsNoCookieIsNamed(t *testing.T) {
	for _, headers := range []string{
		"Origin: http://admin.test:8080", // a proxy has dropped the port
		"Origin: http://dev.test:5173",   // or changed the host
		"Origin: https://admin.test",     // or ended TLS
		"Origin: https://www.test\r\nSec-Fetch-Site: cross-site",
	} {
		e := StartEdge(t, WithKey)
		e.AnswerWith(ReplyJSON(SignInReply))
		e.From(PublicPeer, tokenPath, headers, "Host: admin.test")
		e.Reload(cookieMode)
		e.AnswerWith(ReplyJSON(`{}`))
		e.From(PublicPeer, tokenPath, headers, "Host: admin.test")
		wantWarning(t)

		e.AnswerWith(ReplyJSON(SignInReply))
		for range 2 {
			e.From(PublicPeer, tokenPath, headers, "Host: admin.test").WantNoCookie()
		}
		wantWarning(t, "from another origin", "Host $host:$server_port", `"host":"admin.test"`)
	}
}
