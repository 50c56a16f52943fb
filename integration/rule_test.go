package integration

import (
	"io"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// These tests take the rule of sealing from both sides: no content changes, and no raw token leaves.

const contentReply = `{"data":{"commit":"` + commitHash + `"}}`

var padding = strings.Repeat(" ", maxReply)

// startRouting runs a site whose upstream reads the host and the path as the engine does. It names
// itself in X-Upstream, and makes its reply too large to be held if the request has X-Large.
func startRouting(t *testing.T, site string, editJSON func(any)) *Edge {
	t.Helper()
	t.Log(site)
	e := NewEdge(t)
	e.EditJSON = editJSON
	e.Load(Config("", strings.ReplaceAll(site, "GATE", StartApp(t))))
	e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		status, body := http.StatusNotFound, `{"errors":[]}`
		switch segments := append(engineSegments(r.Host, strings.ToLower(r.RequestURI)), ""); segments[0] {
		case "tenant":
			status, body = http.StatusOK, SignInReply
		case "content":
			status, body = http.StatusOK, contentReply
		}
		if r.Header["X-Large"] != nil {
			body += padding
		}
		ReplyStatus(status, body, "X-Upstream: "+e.Upstream.Listener.Addr().String())(w, r)
	})
	return e
}

const toContent = "rewrite /content/blog/live"

func TestContentArrivesAsItIsByWhicheverRewrite(t *testing.T) {
	after := func(directives string) string {
		return "route {\n" + Block(flagSessions) + multiline(directives) + "\n}"
	}
	const login = "reverse_proxy /login UPSTREAM [ rewrite /tenant ]; "
	for _, c := range []struct{ path, site string }{
		{"/graphql", "contember_proxy /graphql UPSTREAM {\n" + flagSessions + toContent + "\n}"},
		{"/tenant", Shortcut(flagSessions + toContent)},
		{"/blog/live", Shortcut(flagSessions + "rewrite /content{uri}")},
		{"/graphql", Shortcut(flagSessions + toContent + "\nhandle_response {\nrewrite * /tenant\ncopy_response\n}")},
		{"/graphql", Shortcut(flagSessions + toContent + "\nheader_up " + leftover)},
		{"/api/content/a/b", after("uri strip_prefix /api; reverse_proxy UPSTREAM")},
		{"/api/content/a/b", after("handle_path /api/* [ " + login + "reverse_proxy UPSTREAM ]")},
		{"/b/content/a/b", after("handle_path /a/* [ reverse_proxy UPSTREAM [ rewrite /tenant ] ]; handle_path /b/* [ reverse_proxy UPSTREAM ]")},
		{"/data/a/b", after("uri replace data content; " + login + "reverse_proxy UPSTREAM")},
		{"/data/a/b", after("uri path_regexp ^/data /content; reverse_proxy UPSTREAM")},
		{"/q/blog", after("@q path_regexp ^/q/(.*); reverse_proxy @q UPSTREAM [ rewrite /content/{re.1}/live ]")},
		{"/graphql", after("map {path} {to} [ /graphql /content/a/b ]; reverse_proxy UPSTREAM [ rewrite {to} ]")},
		{"/content/a/b", after("forward_auth GATE [ uri /verify ]; reverse_proxy UPSTREAM")},
		{"/content/a/b", after("intercept [ handle_response [ header A b ] ]; forward_auth GATE [ uri /verify ]; reverse_proxy UPSTREAM")},
		{"/graphql", after("plugin_buffer; reverse_proxy UPSTREAM [ " + toContent + " ]")},
		{"/graphql", after("reverse_proxy UPSTREAM [ method GET; handle_response [ reverse_proxy {rp.header.X-Upstream} [ " + toContent + " ] ] ]")},
		{"/graphql", "error 500\nhandle_errors {\n" + after("forward_auth GATE [ uri /verify ]; reverse_proxy UPSTREAM [ "+toContent+"; handle_response [ copy_response ] ]") + "\n}"},
	} {
		e := startRouting(t, c.site, nil)
		for _, credential := range []string{"A: 1", appToken} {
			e.PostTo(c.path, "{}", credential).WantBody(contentReply)
			e.PostTo(c.path, "{}", credential, "X-Large: 1").WantBody(contentReply + padding)
		}
		if e.TakeQuestions() != nil {
			t.Error("the engine was asked about content")
		}
	}
}

// docs/limits.md names this case and its remedy.
func TestACopyResponseThatMayFollowAGateSealsContent(t *testing.T) {
	const gate = "forward_auth GATE [ uri /verify ]; "
	const rest = "intercept [ handle_response [ header A b ] ]; reverse_proxy UPSTREAM [ @gone status 410; handle_response @gone [ copy_response ] ] ]"
	if x := startRouting(t, layout("route [ EDGE; "+gate+rest), nil).PostTo("/content/a/b", "{}"); !SealedPattern.MatchString(x.Body) {
		t.Errorf("the limit is gone: %s", x.Body)
	}
	e := startRouting(t, layout("route [ "+gate+"EDGE; "+rest), nil)
	e.PostTo("/content/a/b", "{}").WantBody(contentReply)
	e.Post("{}").WantSealed(SignInReply)
}

func TestRewrittenContentStaysCompressed(t *testing.T) {
	for _, options := range []string{"", "\nheader_up " + leftover} {
		e := StartSite(t, Shortcut(WithKey+toContent+options))
		e.AnswerWith(ReplyJSON("any bytes", "Content-Encoding: zstd"))
		for _, credential := range []string{"A: 1", appToken} {
			x := e.PostTo("/graphql", "{}", credential, "Accept-Encoding: zstd")
			x.WantHeader("Accept-Encoding", "zstd")
			x.WantBody("any bytes")
		}
	}
}

func TestARewriteToTheTenantAPIAsksForAWholeReply(t *testing.T) {
	for _, site := range []string{
		Shortcut(passAndCookie + "rewrite /tenant\nheader_up " + leftover),
		afterTheEdge("rewrite * /tenant; reverse_proxy" + leftoverProxy),
		"contember_proxy " + DeadAddr + " UPSTREAM {\n" + passAndCookie + "rewrite /tenant\nlb_policy round_robin\nlb_retries 2\nheader_up " + leftover + "\n}",
	} {
		e := startRouting(t, site, nil)
		for _, credential := range []string{"A: 1", appToken} {
			x := e.PostTo("/content/a/b", "{}", credential, "Accept-Encoding: zstd", "Range: bytes=1-", "Connection: Upgrade", "Upgrade: h2c")
			x.WantSealed(SignInReply)
			x.WantHeader("Accept-Encoding", "identity")
			x.WantHeader("Range")
			x.WantHeader("Upgrade")
		}
	}

	// Behind an intercept, a compressed file could not be told from the engine's body.
	root := filepath.Dir(WriteFile(t, filepath.Join(t.TempDir(), "page.txt"), "a page"))
	WriteFile(t, filepath.Join(root, "page.txt.br"), "compressed")
	const page = "intercept [ handle_response [ header -Content-*; file_server [ status 404; precompressed br; root "
	startRouting(t, behindTheEdge(page+root+" ] ] ]", ""), nil).Send(PublicPeer, "GET /page.txt", "Accept-Encoding: br").WantBody("a page")

	// encode chooses before any proxy sends.
	e := startRouting(t, behindTheEdge("encode zstd [ minimum_length 1 ]", ""), nil)
	e.Post("{}", "Accept-Encoding: zstd").WantSealed(SignInReply)
}

func TestNoValueInARewriteLeadsToAnUnsealedTenant(t *testing.T) {
	values := []string{
		"tenant", "../tenant", "a/../../tenant", "%2e%2e/tenant", "%252e%252e/tenant", ".%2E/tenant", `..\tenant`, "..%5ctenant", "..%2ftenant",
		"../tenant?/a/b", "../tenant#/a/b", ".\t./tenant", "a/b/../../../TENANT/", "/tenant", "content/../tenant",
	}
	var minted int
	for _, site := range []string{
		Shortcut(WithKey + "rewrite /content/{header.X-To}"),
		Shortcut(WithKey + "rewrite /content/{query.to}"),
		Shortcut(WithKey + "rewrite /{header.X-To}"),
		behindTheEdge("rewrite * /content/{header.X-To}", ""),
		behindTheEdge("uri replace a/b {header.X-To}", ""),
		behindTheEdge("uri path_regexp a/b {header.X-To}", ""),
	} {
		e := startRouting(t, site, nil)
		for _, value := range values {
			x := e.Send(PublicPeer, "POST /content/a/b?to="+url.QueryEscape(value), "X-To: "+value)
			WantNoSecret(t, x.Body)
			if strings.Contains(x.Body, `"token":"cseal`) {
				minted++
			}
		}
	}
	if minted < len(values) {
		t.Errorf("only %d requests got to the Tenant API", minted)
	}

	// To the engine, these hosts make /content/tenant the path /tenant.
	e := startRouting(t, Shortcut(WithKey+"header_up Host {header.X-To}"), nil)
	for _, host := range []string{",x", "a b"} {
		e.Send(PublicPeer, "POST /content/tenant", "X-To: "+host).WantSealed(SignInReply)
	}
}

func TestNoWayThroughTheRoutesLeavesATokenRaw(t *testing.T) {
	const gate = "reverse_proxy GATE [ method GET; @ok status 200; handle_response @ok [ EDGE ]; handle_response [ respond denied 403 ] ]; "
	const toTenant = "reverse_proxy UPSTREAM [ rewrite /tenant ]"
	const dead = "reverse_proxy " + DeadAddr + " [ handle_response [ respond denied 403 ] ]"
	const first = "route [ EDGE; reverse_proxy UPSTREAM [ rewrite /tenant; handle_response [ "
	for site, errorRoute := range map[string]string{
		"route [ " + gate + toTenant + " ]":                  "",
		"route [ EDGE; plugin_routes [ " + toTenant + " ] ]": "",
		"route [ EDGE; reverse_proxy UPSTREAM [ @go status 200; handle_response @go [ reverse_proxy {rp.header.X-Upstream} [ rewrite /tenant ] ]; handle_response [ respond 403 ] ] ]": "",
		"route [ EDGE; rewrite * /tenant; reverse_proxy UPSTREAM [ handle_response [ rewrite * {http.request.orig_uri}; copy_response ] ] ]":                                           "",

		// The sign of a copy is deleted.
		first + "route [ header -*; copy_response ] ] ] ]":            "",
		first + "route [ header -*; templates; copy_response ] ] ] ]": "",

		// The last reply is no JSON, and the client gets the one before.
		first + "intercept [ handle_response [ header >Content-Type text/html; copy_response ] ]; reverse_proxy GATE ] ] ]": "",

		// The last reply is content, or there is none, and the client gets the one before.
		first + "route [ " + dead + " ] ] ] ]":                                                                                          `{"handler":"copy_response"}`,
		first + "route [ reverse_proxy UPSTREAM [ handle_response [ error 500 ] ] ] ] ] ]":                                              `{"handler":"copy_response"}`,
		first + "intercept [ handle_response [ header -Content-*; copy_response ] ]; reverse_proxy UPSTREAM ] ] ]":                      "",
		"route [ EDGE; intercept [ handle_response [ reverse_proxy UPSTREAM [ handle_response [ header A b ] ] ] ]; " + toTenant + " ]": "",
	} {
		var edit func(any)
		if errorRoute != "" {
			edit = addErrorRoute(errorRoute)
		}
		e := startRouting(t, layout(site), edit)
		e.Send(PublicPeer, "POST /content/a/b").WantSealed(SignInReply)
		e.Send(PublicPeer, "POST /content/a/b", "X-Large: 1").WantError(502, "4 MiB")
	}

	e := startRouting(t, multiline("route [ "+strings.Replace(gate, "EDGE", Block(passAndCookie), 1)+"reverse_proxy"+leftoverProxy+" ]"), nil)
	e.From(PublicPeer, appToken).WantSealed(SignInReply)
}

func TestAPluginThatAsksTwiceHidesNoToken(t *testing.T) {
	e := startRouting(t, behindTheEdge("plugin_buffer; @again header Again 1; reverse_proxy @again GATE", "header_down Content-Type text/html"), nil)
	e.From(PublicPeer, "Ask-Twice: 1").WantSealed(SignInReply)
}

// plugin_routes stands in for a cache that has the reply.
func TestAPluginMayAnswerForTheEngine(t *testing.T) {
	cached := "header Content-Type application/json; route [ EDGE; plugin_routes [ respond `" + SignInReply + "` ]; reverse_proxy UPSTREAM [ "
	e := StartSite(t, layout(cached+" ] ]"))
	e.Send(PublicPeer, "GET /content/a/b").WantBody(SignInReply)
	e.Send(PublicPeer, "GET /tenant").WantSealed(SignInReply)
	for _, site := range []string{cached + "rewrite /tenant ] ]", strings.Replace(cached, "reverse_proxy", "rewrite * /tenant; reverse_proxy", 1) + " ] ]"} {
		StartSite(t, layout(site)).Send(PublicPeer, "GET /content/a/b").WantSealed(SignInReply)
	}

	// It may keep its entries in files.
	e = StartSite(t, layout("route [ EDGE; plugin_routes [ rewrite * /version.json; file_server [ root "+writeOwnBodies(t)+" ] ] ]"))
	if x := e.Send(PublicPeer, "GET /tenant"); !SealedPattern.MatchString(x.Body) {
		t.Errorf("got %s", x.Body)
	}
}
