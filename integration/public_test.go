package integration

import (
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
