package integration

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// rawTokenHash is the start of: printf %s RawToken | sha256sum
const rawTokenHash = "bab98e82287cf630"

func TestTheManualsLogLinesNameTheSession(t *testing.T) {
	lines := strings.Join(regexp.MustCompile(`(?m)^\s*log_append .*`).FindAllString(ReadFile(t, "../docs/operations.md"), -1), "\n")
	e := StartSite(t, "log\n"+lines+"\nlog_append state {http.vars.contember.request_state}\nheader >X-State {http.vars.contember.request_state}\n"+
		"handle /keyless {\n"+Shortcut("")+"}\n"+Shortcut(cookieMode+"public_tokens app\ntrusted_proxies "+PrivatePeer+"\nsession_secret "+SecretA))
	const sealed = "Authorization: Bearer " + StoredToken
	withSubject := `{"sub":"` + OtherKey + `","token":"` + RawToken + `"}`
	for _, c := range []struct{ path, headers, reply, want string }{
		{"/tenant", "A: 1", SignInReply, "backend_key header " + rawTokenHash},
		{"/tenant", "Authorization: Bearer app", `{"alias":"` + RawToken + `"}`, "backend_key header " + rawTokenHash},
		{"/tenant", "A: 1", withSubject, "backend_key header " + rawTokenHash},
		{"/tenant", "X-Contember-Token-Path: b", `{"token":"` + OtherKey + `","b":"` + RawToken + `"}`, "backend_key header " + rawTokenHash},
		{"/content/a/b", sealed, `{}`, "sealed header " + rawTokenHash},
		{"/content/a/b", wantSession + "\r\nCookie: contember_session=" + StoredToken, `{}`, "cookie header " + rawTokenHash},

		{"/tenant", "X-Forwarded-For: unknown", `{}`, "backend_key unreadable_chain "},
		{"/content/a/b", "A: 1", SignInReply, "backend_key header "},
		{"/tenant", "Authorization: Bearer " + RawToken, SignInReply, "client header "},
		{"/tenant", sealed + "0", `{}`, "sealed header "},
		{"/tenant", wantSession, `{}`, "none header "},
		{"/keyless", sealed, SignInReply, "untouched untrusted_peer "},
	} {
		Logs.Reset()
		e.AnswerWith(ReplyJSON(c.reply))
		x := e.Send(PrivatePeer, "POST "+c.path, "X-Forwarded-For: "+PublicPeer, c.headers)
		var entry struct{ Credential, Source, Session string }
		if err := json.Unmarshal([]byte(LogLine(t, "handled request")), &entry); err != nil || entry.Credential+" "+entry.Source+" "+entry.Session != c.want {
			t.Errorf("%s with %q logged %+v (%v), want %s", c.path, c.headers, entry, err, c.want)
		}
		WantNoSecret(t, Logs.String()+x.Header.Get("X-State"))
	}
}
