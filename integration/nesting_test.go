package integration

import (
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func intercepting(routes string) string {
	return "intercept {\n@missing status 404\nhandle_response @missing {\n" + routes + "}\n}\n"
}

func TestTheEdgeInsideIntercept(t *testing.T) {
	const toTenant = "reverse_proxy UPSTREAM {\nrewrite /tenant\n}\n"
	for _, site := range []string{
		intercepting(Shortcut(flagSessions+"rewrite /tenant")) + "respond 404",
		intercepting(Block(flagSessions)+toTenant) + "respond 404",
		"route {\n" + Block(flagSessions) + intercepting(toTenant) + "respond 404\n}",
		"route {\n" + Block(flagSessions) + intercepting("reverse_proxy "+DeadAddr+"\n") + toTenant + "}",
	} {
		t.Log(site)
		e := startFlagged(t, site)
		wantVersion(e.PostTo("/content/a/b", signInBody), "2")
		wantVersion(e.Post(signInBody), "2")
	}
	e := startFlagged(t, intercepting(Shortcut(WithKey))+"respond 404")
	e.PostTo("/content/a/b", "{}").WantBody(SignInReply)
}

func TestAnEdgeThatCannotFindItsPlaceSeals(t *testing.T) {
	e := startFlagged(t, "plugin_routes {\n"+Shortcut(WithKey+"rewrite /tenant")+"}")
	e.PostTo("/content/a/b", flaggedBody).WantSealed(SignInReply)
}

func TestAnEarlierContentTypeHidesNoToken(t *testing.T) {
	for _, site := range []string{
		"header Content-Type text/html\n" + Shortcut(WithKey),
		intercepting(Shortcut(WithKey)) + "respond `not here` 404",
		"header Content-Type text/html\nerror 500\nhandle_errors {\n" + Shortcut(WithKey) + "}",
	} {
		startFlagged(t, site).From(PublicPeer).WantSealed(SignInReply)
	}
}
