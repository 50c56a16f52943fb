package integration

import (
	"path"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestEverySpellingOfTenantIsSealed(t *testing.T) {
	e := StartEdge(t, WithKey)
	e.AnswerWith(ReplyJSON(SignInReply))
	for _, target := range []string{
		"/tenant", "/TENANT", "/tenant/", "/", "/unknown", "/tenant?/content/a/b", "/export/x", "/exports",
		"/content", "/content/", "http://api.example.com/tenant",
	} {
		t.Log(target)
		e.Send(PublicPeer, "POST "+target).WantSealed(SignInReply)
	}
}

func TestOtherRoutesAreUntouched(t *testing.T) {
	e := StartEdge(t, WithKey)
	e.AnswerWith(ReplyJSON(SignInReply))
	for _, target := range []string{
		"/content/my-blog/live", "/content/a_1/v1.0/", "/content/a/b?query=../../tenant", "/content/a/tenant",
		"/system/blog", "/actions/blog", "/import", "/export", "/export/", "/system/tenant",
		"/content/my%20blog/live", "/content/caf%c3%a9/live", "/content/a..b/...", "/CONTENT/a/b",
	} {
		x := e.Send(PublicPeer, "POST "+target, "Accept-Encoding: br", "Range: bytes=0-")
		x.WantBody(SignInReply)
		x.WantHeader("Accept-Encoding", "br")
		x.WantHeader("Range", "bytes=0-")
	}
}

func TestRewrites(t *testing.T) {
	const toTenant = "reverse_proxy UPSTREAM {\nrewrite /tenant\n}\n"
	handler := Block(WithKey)
	for name, c := range map[string]struct{ site, sealed, untouched string }{
		"stripped prefix":           {"handle_path /api/* {\n" + Proxied(WithKey) + "}", "/api/tenant", "/api/content/a/b"},
		"prefix named like a route": {"handle_path /content/* {\n" + Proxied(WithKey) + "}", "/content/tenant", "/content/content/a/b"},
		"rewrite before":            {"rewrite /content/in/x /tenant\n" + Proxied(WithKey), "/content/in/x", "/content/a/b"},
		"rewrite after":             {"route {\n" + handler + "rewrite /content/in/x /tenant\nreverse_proxy UPSTREAM\n}", "/content/in/x", "/content/a/b"},
		"in the proxy":              {handler + toTenant, "/login", ""},
		"in the proxy, any path":    {handler + toTenant, "/content/a/b", ""},
		"in the proxy, from a query": {
			handler + "reverse_proxy UPSTREAM {\nrewrite /{query.to}\n}", "/content/a/b?to=tenant", "/content/a/b?to=content/a/c",
		},
		"in the proxy, with dot segments": {handler + "reverse_proxy UPSTREAM {\nrewrite /content/{query.to}\n}", "/content/a/b?to=../tenant", ""},
		"in one proxy of two": {
			handler + "reverse_proxy /content/in/* UPSTREAM {\nrewrite /tenant\n}\nreverse_proxy UPSTREAM", "/content/in/x", "/content/a/b",
		},
		"in a proxy that matches a stripped path": {
			"route {\n" + handler + "handle_path /system/* {\nreverse_proxy /content/* UPSTREAM {\nrewrite /tenant\n}\nreverse_proxy UPSTREAM\n}\n}", "/system/content/a/b", "/system/system/a",
		},
		"in a proxy that matches a later variable": {
			"route {\n" + handler + "vars /content/in/* to tenant\n@in vars to tenant\nreverse_proxy @in UPSTREAM {\nrewrite /tenant\n}\nreverse_proxy UPSTREAM\n}", "/content/in/x", "/content/a/b",
		},
		"with a capture group": {
			handler + "@old path_regexp ^/content/old/(.*)\nreverse_proxy @old UPSTREAM {\nrewrite /{re.1}\n}", "/content/old/tenant", "/content/old/content/a/b",
		},
		"in the fallback proxy": {handler + "reverse_proxy /content/* UPSTREAM\n" + toTenant, "/system/a", "/content/a/b"},
		"in an outer block":     {"handle {\n" + handler + "}\n" + toTenant, "/content/a/b", ""},
		"in a sibling block": {
			"handle /content/* {\n" + handler + "}\nhandle /content/a/* {\nrespond 204\n}\nhandle {\n" + toTenant + "}\nreverse_proxy UPSTREAM", "", "/content/b/c",
		},
		"in a named route": {"route {\n" + handler + "invoke tenant\n}\n}\n&(tenant) {\n" + toTenant, "/content/a/b", ""},
		"after a named route's second use": {
			"handle /system/* {\ninvoke edge\nreverse_proxy UPSTREAM\n}\nhandle {\ninvoke edge\n" + toTenant + "}\n}\n&(edge) {\n" + handler, "/content/a/b", "/system/a",
		},
		"in a response route": {
			handler + "reverse_proxy UPSTREAM {\nhandle_response {\n" + toTenant + "}\n}", "/content/a/b", "",
		},
		"in an error route":  {"error 500\nhandle_errors {\n" + handler + toTenant + "}", "/content/a/b", ""},
		"forward_auth first": {"forward_auth UPSTREAM {\nuri /verify\n}\n" + Proxied(WithKey), "/tenant", "/content/a/b"},
	} {
		t.Run(name, func(t *testing.T) {
			e := StartSite(t, c.site)
			e.AnswerWith(ReplyJSON(SignInReply))
			if c.sealed != "" {
				x := e.Send(PublicPeer, "GET "+c.sealed)
				x.WantSealed(SignInReply)
				if path.Clean(x.Upstream.URL.Path) != "/tenant" {
					t.Errorf("the upstream got %s", x.Upstream.URL)
				}
			}
			if c.untouched != "" {
				e.Send(PublicPeer, "GET "+c.untouched).WantBody(SignInReply)
			}
		})
	}
}
