package integration

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const (
	flagSessions = WithKey + "flag_sessions on\n"

	signInQuery  = `mutation { signIn(email: 1) { ok } }`
	flaggedQuery = `mutation { signIn(options: {trustForwardedClientInfo: true}, email: 1) { ok } }`
	signInBody   = `{"query":"` + signInQuery + `"}`
	flaggedBody  = `{"query":"` + flaggedQuery + `"}`
)

// startEcho runs a site whose upstream answers with the body that it got.
func startEcho(t *testing.T, site string) *Edge {
	t.Helper()
	e := StartSite(t, site)
	e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		ReplyJSON(string(body), "Content-Type: text/plain")(w, r)
	})
	return e
}

func TestFlagSessions(t *testing.T) {
	e := startEcho(t, Shortcut(flagSessions))
	for _, header := range []string{
		"Authorization: Bearer __LOGIN_TOKEN__", "Content-Type: Application/JSON; charset=utf-8", "Transfer-Encoding: chunked", "Expect: 100-continue",
	} {
		e.Post(signInBody, header).WantBody(flaggedBody)
	}
	e.PostTo("/Tenant/", signInBody).WantBody(flaggedBody)
	e.Post(`{"query":"mutation a($o: O) { signIn(options: $o) } query b { me }","operationName":"a","variables":{"o":{"trustForwardedClientInfo":false}}}`).
		WantBody(`{"operationName":"a","query":"mutation a($o: O) { signIn(options: $o) } query b { me }","variables":{"o":{"trustForwardedClientInfo":true}}}`)

	form, flagged := "b=%41&query="+url.PathEscape(signInQuery)+"&a", "b=%41&query="+url.QueryEscape(flaggedQuery)+"&a"
	e.Post(form, "Content-Type: application/x-www-form-urlencoded").WantBody(flagged)
	if got := e.Send(PublicPeer, "GET /tenant?"+form).Upstream.URL.RawQuery; got != flagged {
		t.Errorf("the upstream got %s", got)
	}
}

func TestFlagSessionsFollowsRewrites(t *testing.T) {
	for path, site := range map[string]string{
		"/a/tenant": "handle_path /a/* {\n" + Shortcut(flagSessions) + "}",
		"/b/tenant": "route {\n" + Block(flagSessions) + "uri strip_prefix /b\nreverse_proxy UPSTREAM\n}",
		"/login":    Shortcut(flagSessions + "rewrite /tenant"),
		"/later":    "route {\n" + Block(flagSessions) + "rewrite * /tenant\nreverse_proxy UPSTREAM\n}",
		"/buffered": "contember_proxy " + DeadAddr + " UPSTREAM {\n" + flagSessions + "rewrite /tenant\nlb_policy round_robin\nlb_retries 2\nrequest_buffers 4KiB\n}",
		"/retried":  "contember_proxy " + DeadAddr + " UPSTREAM {\n" + flagSessions + "rewrite /tenant\nlb_policy round_robin\nlb_retries 2\n}",
	} {
		t.Log(site)
		e := startEcho(t, site)
		for range 2 {
			e.PostTo(path, signInBody).WantBody(flaggedBody)
			e.PostTo(path, signInBody, "Transfer-Encoding: chunked").WantBody(flaggedBody)
		}
		if got := e.Send(PublicPeer, "GET "+path+"?query="+url.QueryEscape(signInQuery)).Upstream.URL.Query().Get("query"); got != flaggedQuery {
			t.Errorf("the upstream got %s", got)
		}
	}
}

func TestOtherRequestsAreNotFlagged(t *testing.T) {
	e := startEcho(t, Shortcut(flagSessions+"session_secret "+SecretA))
	for _, path := range []string{"/content/a/b", "/content/a/tenant", "/CONTENT/a/tenant", "/system/tenant", "/import", "/other"} {
		e.PostTo(path, signInBody).WantBody(signInBody)
	}
	for _, header := range []string{
		"Authorization: Bearer own", "Authorization: Bearer " + StoredToken, wantSession, "Content-Type: text/plain", "Content-Encoding: br",
	} {
		e.Post(signInBody, header).WantBody(signInBody)
	}
	startEcho(t, Shortcut(WithKey)).Post(signInBody).WantBody(signInBody)
}

func TestWhatCannotBeFlaggedGoesOnByteForByte(t *testing.T) {
	e := startEcho(t, Shortcut(flagSessions))
	const limit = 64 << 10
	for _, body := range []string{
		signInBody[:len(signInBody)-1], "[" + signInBody + "]", signInBody + "x", "null", `{ "query" : 1 }`,
		`{ "Query" : "` + signInQuery + `" }`,
		`{ "query" : "` + signInQuery + `", "variables": "{}" }`,
		`{ "query" : "` + flaggedQuery + `" }`,
		`{ "query" : "mutation { signIn(" }`,
		`{ "query" : "mutation { signIn(password: \"\ud800\") }" }`,
		"{ \"query\" : \"mutation { signIn(password: \\\"\xff\\\") }\" }",
		`{ "query" : "mutation { signIn ` + strings.Repeat("a ", 2000) + `}" }`,
		signInBody + strings.Repeat(" ", limit+1-len(signInBody)),
		signInBody + strings.Repeat(" ", 10*limit),
	} {
		e.Post(body).WantBody(body)
		e.Post(body, "Transfer-Encoding: chunked").WantBody(body)
	}
	e.Post(signInBody + strings.Repeat(" ", limit-len(signInBody))).WantBody(flaggedBody)

	query := "query=" + url.QueryEscape(signInQuery)
	for _, form := range []string{query + "&" + query, query + "&a=%zz", "query=" + url.QueryEscape("mutation($o: O) { signIn(options: $o) }")} {
		if got := e.Send(PublicPeer, "GET /tenant?"+form).Upstream.URL.RawQuery; got != form {
			t.Errorf("the upstream got %s", got)
		}
	}
}

func TestAFallbackGetsTheWholeBody(t *testing.T) {
	dead := "contember_proxy " + DeadAddr + " {\n" + flagSessions + "rewrite /tenant\nlb_retries 1\n}\n"
	large := signInBody + strings.Repeat(" ", 100<<10)
	for _, c := range []struct{ before, fallback, want string }{
		{"", Shortcut(flagSessions), flaggedBody},
		{"", Shortcut(WithKey), signInBody},
		{"", "reverse_proxy UPSTREAM\n", signInBody},
		// These pass on a copy of the request.
		{"contember\n", Shortcut(flagSessions), flaggedBody},
		{"forward_auth UPSTREAM {\nuri /verify\n}\n", Shortcut(flagSessions), flaggedBody},
	} {
		e := startEcho(t, c.before+dead+"handle_errors {\nrewrite * /tenant\n"+c.fallback+"}")
		for body, want := range map[string]string{signInBody: c.want, `{"query":"{ me }"}`: `{"query":"{ me }"}`, large: large} {
			for _, path := range []string{"/tenant", "/login"} {
				e.PostTo(path, body).WantBody(want)
				e.PostTo(path, body, "Transfer-Encoding: chunked").WantBody(want)
			}
		}
	}
}

func TestASubroutesErrorRouteGetsTheWholeBody(t *testing.T) {
	e := startEcho(t, "")
	e.EditJSON = addErrorRoute(`{"handler":"reverse_proxy","upstreams":[{"dial":"` + e.Upstream.Listener.Addr().String() + `"}]}`)
	e.Load(Config("", "route {\n"+Block(flagSessions)+multiline("route [ reverse_proxy "+DeadAddr+" [ rewrite /tenant ] ] ]")))
	e.PostTo("/login", signInBody).WantBody(signInBody)
}

func TestAStandbyUpstreamGetsTheWholeBody(t *testing.T) {
	startEcho(t, "contember_proxy "+DeadAddr+" UPSTREAM {\nlb_policy first\nlb_retries 1\nfail_duration 30s\n"+flagSessions+"}").
		Post(signInBody).WantBody(flaggedBody)
}
