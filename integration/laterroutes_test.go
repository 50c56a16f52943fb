package integration

import (
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// Matchers and rewrites have side effects, so those of a route that the request never gets to must not run.
func TestLaterRoutesLeaveNoTrace(t *testing.T) {
	const shown = "log; header >X-Shown `{re.1} {re.later.1} {file_match.relative} {vars.uuid} {vars.body_size}`; "
	const engine = "@api path_regexp ^/api/(.*)$; PROXY @api UPSTREAM [ OPTIONS; rewrite /{re.1}; @gone status 410; handle_response @gone [ header A b ] ]; "
	for _, later := range []string{
		"@later path_regexp ^/(\\w+)/; reverse_proxy @later APP",
		"@later header_regexp Authorization (.+); reverse_proxy @later APP",
		"@later file main_test.go; reverse_proxy @later APP",
		"@later `{http.request.body}.contains('a')`; reverse_proxy @later APP",
		"@later `{http.request.uuid} == 'a'`; reverse_proxy @later APP",
		"@later has_body; reverse_proxy @later APP",
		"reverse_proxy " + DeadAddr + " [ rewrite /{http.request.uuid}/{http.request.body_base64}; header_up -Authorization ]",
		"reverse_proxy {http.request.uuid}:1 [ header_up Authorization {http.request.body} ]",
	} {
		t.Log(later)
		site := generatedSite{
			text:    multiline(shown + "route [ " + engine + strings.Replace(later, "APP", DeadAddr+" [ header_up -Authorization ]", 1) + " ]"),
			options: flagSessions + "session_secret " + SecretA + "\n",
		}
		for _, path := range []string{"/content/blog/live", "/tenant"} {
			for _, sent := range []string{"A: 1", "Authorization: Bearer " + StoredToken, appToken} {
				control := startFlagged(t, withReverseProxy(site)).PostTo("/api"+path, signInBody, sent)
				x := startFlagged(t, withShortcut(site)).PostTo("/api"+path, signInBody, sent)
				if x.Upstream == nil || x.Upstream.RequestURI != path || x.Status != control.Status {
					t.Fatalf("%s with %s: got %d, and the engine %+v", path, sent, x.Status, x.Upstream)
				}
				if got, want := x.Header.Get("X-Shown"), control.Header.Get("X-Shown"); got != want || strings.Contains(LogLine(t, "handled request"), `"uuid"`) {
					t.Errorf("%s with %s: the placeholders are %q, want %q, or the log has a uuid", path, sent, got, want)
				}
			}
		}
	}
}

func TestAMatcherOfTheBodyHidesNoRewrite(t *testing.T) {
	for _, proxies := range []string{
		"@a has_body; reverse_proxy @a UPSTREAM [ rewrite /tenant ]",
		"@a not has_body; reverse_proxy @a UPSTREAM; reverse_proxy UPSTREAM [ rewrite /tenant ]",
	} {
		startFlagged(t, layout("route [ EDGE; "+proxies+" ]")).PostTo("/content/a/b", signInBody).WantSealed(SignInReply)
	}
}

func TestLaterRoutesLeaveTheBodyWhole(t *testing.T) {
	for _, matcher := range []string{"has_body", "`{http.request.body} != ''`"} {
		const engine = "contember_proxy UPSTREAM [ api_key {env.TEST_KEY}; @gone status 410; handle_response @gone [ header A b ] ]; "
		e := startEcho(t, multiline("route [ "+engine+"@later "+matcher+"; reverse_proxy @later "+DeadAddr+" [ rewrite /a ] ]"))
		e.PostTo("/content/a/b", signInBody).WantBody(signInBody)
	}
}
