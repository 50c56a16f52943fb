package integration

import (
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const appToken = "Authorization: Bearer " + OtherKey

func TestPublicTokensStandForTheKey(t *testing.T) {
	file := WriteFile(t, filepath.Join(t.TempDir(), "token"), "\ufeffBearer "+OtherKey+"\r\n")
	options := cookieMode + "public_tokens another `{file." + file + "}`\n"
	for _, site := range []string{Shortcut(options), Proxied(options)} {
		e := StartSite(t, site)
		e.AnswerWith(ReplyJSON(SignInReply))
		for _, sent := range []string{appToken, "Authorization: bearer another", "Authorization: Bearer __LOGIN_TOKEN__"} {
			x := e.Post(signInBody, sent, "X-Contember-Assume-Identity: 1")
			x.WantHeader(headerAuthorization, backendKey)
			x.WantHeader(headerUserAgent, "caddy-contember")
			x.WantHeader("X-Contember-Assume-Identity")
			x.WantSealed(SignInReply)
			e.Post(signInBody, sent, tokenPath).WantCookie(plainCookie)
		}
		wantWarning(t)
	}

	e := startEcho(t, Shortcut(flagSessions+"public_tokens "+OtherKey))
	e.Post(signInBody, appToken).WantBody(flaggedBody)
	for _, own := range []string{RawToken, OtherKey[:39], strings.ToUpper(OtherKey)} {
		e.From(PublicPeer, "Authorization: Bearer "+own).WantHeader(headerAuthorization, "Bearer "+own)
	}
}

func TestASignInWithAnUnlistedTokenIsNamed(t *testing.T) {
	for _, options := range []string{flagSessions, cookieMode} {
		for _, signIn := range [][]string{
			{"/tenant", signInBody},
			{"/tenant", `{"query":"mutation { a: signInPasswordless { ok } }"}`, "Transfer-Encoding: chunked"},
			{"/tenant", "query=" + url.QueryEscape(signInQuery), "Content-Type: application/x-www-form-urlencoded"},
		} {
			e := startEcho(t, Shortcut(options+"public_tokens another"))
			e.PostTo("/content/a/b", signInBody, appToken)
			e.Post(`{"query":"mutation { changeMyProfile(name: \"signIn\") { ok } }"}`, appToken)
			wantWarning(t)
			for range 2 {
				e.PostTo(signIn[0], signIn[1], append(signIn[2:], appToken)...).WantBody(signIn[1])
			}
			LogLine(t, "a sign-in came with a token of its own")
			wantWarning(t, "public_tokens")
		}
	}
	startEcho(t, Shortcut(flagSessions+"rewrite /tenant")).PostTo("/login", signInBody, appToken).WantBody(signInBody)
	LogLine(t, "a sign-in came with a token of its own")

	startEcho(t, Shortcut(WithKey)).Post(signInBody, appToken).WantBody(signInBody)
	wantWarning(t)

	StartEdge(t, flagSessions).Post(signInBody, appToken)
	wantWarning(t, "was replaced", "public_tokens")
}

func TestTheKeyIsTheKeyWhoeverSendsIt(t *testing.T) {
	wantKey := func(x Exchange) {
		t.Helper()
		x.WantHeader(headerAuthorization, backendKey)
		x.WantHeader(headerUserAgent, "caddy-contember")
		x.WantHeader("X-Contember-Assume-Identity")
		x.WantSealed(SignInReply)
	}
	const assume = "X-Contember-Assume-Identity: 1"
	for _, site := range []string{Shortcut(cookieMode), Proxied(cookieMode)} {
		e := StartSite(t, site)
		e.AnswerWith(ReplyJSON(`{"token":"` + BackendKey + `"}`))
		sealedKey := SealedPattern.FindString(e.From(PublicPeer).Body)
		e.AnswerWith(ReplyJSON(SignInReply))
		for _, sent := range []string{backendKey, "bEARER \t " + BackendKey, "Bearer \xa0 " + BackendKey, "Bearer\xa0" + BackendKey, "Bearer " + sealedKey} {
			wantKey(e.From(PublicPeer, assume, "Authorization: "+sent))
		}
		wantKey(e.From(PublicPeer, assume, wantSession, "Cookie: contember_session="+sealedKey))

		e.Load(Config("", site+"request_header Authorization `"+backendKey+"`"))
		wantKey(e.From(PublicPeer, assume, appToken))
		wantWarning(t)
	}

	e := StartSite(t, Shortcut(WithKey))
	for _, own := range []string{BackendKey[:39], BackendKey + "0", strings.ToUpper(BackendKey)} {
		e.From(PublicPeer, "Authorization: Bearer "+own).WantHeader(headerAuthorization, "Bearer "+own)
	}
}
