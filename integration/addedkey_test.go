package integration

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const (
	leftover       = "Authorization `Bearer {env.TEST_KEY}`"
	passAndCookie  = cookieMode + "client_tokens pass\nsession_secret " + SecretA + "\n"
	leftoverProxy  = " UPSTREAM [ header_up " + leftover + " ]; "
	strippedTenant = "handle_path /api/* [ reverse_proxy /tenant" + leftoverProxy + "reverse_proxy UPSTREAM ]"
)

func afterTheEdge(directives string) string {
	return "route {\n" + Block(passAndCookie) + multiline(directives) + "\n}"
}

func TestAKeyThatIsAddedAfterTheEdgeStillGivesSealedTokens(t *testing.T) {
	const plainProxy = "reverse_proxy UPSTREAM"
	for _, site := range []string{
		Shortcut(passAndCookie + "header_up " + leftover),
		Shortcut(passAndCookie + "header_up authorization .+ `" + backendKey + "`"),
		Shortcut(passAndCookie + "header_up * ^Bearer.+ `" + backendKey + "`"),
		Shortcut(passAndCookie + "transport silent\nheader_up " + leftover),
		"plugin_routes {\n" + Shortcut(passAndCookie+"transport silent\nheader_up "+leftover) + "}",
		"vars name Authorization\n" + Shortcut(passAndCookie+"header_up {vars.name} `"+backendKey+"`"),
		"plugin_routes {\n" + Shortcut(passAndCookie+"header_up "+leftover) + "}",
		afterTheEdge("plugin_routes [ reverse_proxy" + leftoverProxy + " ]"),
		afterTheEdge("request_header /api/tenant " + leftover + "; " + plainProxy),
		afterTheEdge("request_header -Authorization; request_header +" + leftover + "; " + plainProxy),

		// The matcher or the value is not yet what it will be when the edge runs.
		afterTheEdge(strippedTenant),
		afterTheEdge("rewrite * /tenant; reverse_proxy /api/* UPSTREAM; reverse_proxy" + leftoverProxy),
		afterTheEdge("vars login yes; @login vars login yes; reverse_proxy @login" + leftoverProxy + plainProxy),
		afterTheEdge("request_header X-Login 1; @login header X-Login 1; reverse_proxy @login" + leftoverProxy + plainProxy),
		afterTheEdge("map {method} {key} [ POST {env.TEST_KEY} ]; reverse_proxy UPSTREAM [ header_up Authorization `Bearer {key}` ]"),
	} {
		t.Log(site)
		e := StartSite(t, site)
		e.AnswerWith(ReplyJSON(SignInReply))
		for _, sent := range [][]string{{appToken}, {"Authorization: Bearer " + StoredToken}, {wantSession, "Cookie: contember_session=" + StoredToken}} {
			x := e.PostTo("/api/tenant", signInBody, append(sent, "Accept-Encoding: br")...)
			x.WantHeader(headerAuthorization, backendKey)
			x.WantHeader("Accept-Encoding", "identity")
			x.WantSealed(SignInReply)
		}
		if strings.Contains(Logs.String(), "its session is raw") {
			t.Error("a sealed session was reported as raw")
		}
	}

	e := StartSite(t, afterTheEdge(strippedTenant))
	e.AnswerWith(ReplyJSON(SignInReply))
	e.PostTo("/api/tenant", signInBody, wantSession).WantSealed(SignInReply)

	e.Load(Config("", afterTheEdge("rewrite * /tenant; reverse_proxy"+leftoverProxy)))
	e.AnswerWith(ReplyJSON(gzipped(SignInReply), "Content-Encoding: gzip"))
	e.PostTo("/content/a/b", signInBody, appToken).WantSealed(SignInReply)
	e.Send(PublicPeer, "GET /login", appToken, "Connection: Upgrade", "Upgrade: h2c").WantHeader("Upgrade")
}

func TestAKeyThatOneSiteAddsAfterASharedEdgeGivesSealedTokens(t *testing.T) {
	other := func(name string) string {
		return "http://" + name + ".example.com:PORT [ bind 127.0.0.1; route [ invoke edge; reverse_proxy UPSTREAM ] ]; "
	}
	api := "http://api.example.com:PORT [ bind 127.0.0.1; route [ invoke edge; reverse_proxy" + leftoverProxy + " ] ]; "
	e := NewEdge(t)
	e.AnswerWith(ReplyJSON(SignInReply))
	e.Load("{\nservers {\n" + ProxyProtocol + "}\n}\n&(edge) {\n" + Block(passAndCookie) + "}\n" + multiline(other("aaaa")+api+other("z")))
	x := e.Post(signInBody, sealedSession)
	x.WantHeader(headerAuthorization, backendKey)
	x.WantSealed(SignInReply)
}

func TestAKeyThatASubroutesErrorRouteAddsGivesSealedTokens(t *testing.T) {
	e := NewEdge(t)
	e.AnswerWith(ReplyJSON(SignInReply))
	e.EditJSON = addErrorRoute(`{"handler":"reverse_proxy","upstreams":[{"dial":"` + e.Upstream.Listener.Addr().String() + `"}],` +
		`"headers":{"request":{"set":{"Authorization":["` + backendKey + `"]}}}}`)
	e.Load(Config("", afterTheEdge("route [ error 500 ]")))
	x := e.Post(signInBody, sealedSession)
	x.WantHeader(headerAuthorization, backendKey)
	x.WantSealed(SignInReply)
}

// The first proxy is not watched, so only the headers on the wire show that it has sent the key.
func TestAKeyIsNotForgottenWhileAPluginHoldsItsReply(t *testing.T) {
	e := StartSite(t, afterTheEdge("plugin_buffer; @again header Again 1; reverse_proxy @again UPSTREAM; plugin_routes [ reverse_proxy"+leftoverProxy+" ]"))
	e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get(headerAuthorization) == backendKey {
			ReplyJSON(SignInReply)(w, r)
		}
	})
	x := e.From(PublicPeer, appToken, "Ask-Twice: 1")
	x.WantHeader("Again", "1")
	x.WantSealed(SignInReply)
}

func TestAnAddedKeyIsSeenOverHTTP2(t *testing.T) {
	engine := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ReplyJSON(SignInReply, "X-Protocol: "+r.Proto)(w, r)
	}))
	engine.EnableHTTP2 = true
	engine.StartTLS()
	defer engine.Close()
	proxy := "reverse_proxy " + engine.URL + " [ transport http [ tls_insecure_skip_verify ]"
	e := StartSite(t, afterTheEdge("handle /tenant [ "+proxy+"; header_up "+leftover+" ] ]; "+proxy+" ]"))
	x := e.From(PublicPeer, appToken)
	if x.WantSealed(SignInReply); x.Header.Get("X-Protocol") != "HTTP/2.0" {
		t.Errorf("got %v", x.Header)
	}
	e.Send(PublicPeer, "POST /other", appToken).WantBody(SignInReply)
}

// An administrator can still read a new key where the edit does not apply, or names another.
func TestAReplyToASessionIsUntouchedWhereNoKeyIsAdded(t *testing.T) {
	for _, site := range []string{
		afterTheEdge("reverse_proxy /api/* UPSTREAM; reverse_proxy" + leftoverProxy),
		afterTheEdge("request_header /content/* " + leftover + "; reverse_proxy UPSTREAM"),
		afterTheEdge("handle_path /api/* [ reverse_proxy /api/*" + leftoverProxy + "reverse_proxy UPSTREAM ]"),
		afterTheEdge("plugin_routes [ reverse_proxy UPSTREAM ]"),
		Shortcut(passAndCookie + "header_up Authorization `Bearer another`"),
	} {
		t.Log(site)
		e := StartSite(t, site)
		e.AnswerWith(ReplyStatus(http.StatusUnauthorized, SignInReply))
		e.Send(PublicPeer, "POST /api/tenant", appToken).WantBody(SignInReply)
		x := e.Send(PublicPeer, "POST /api/content/a/b", "Authorization: Bearer "+StoredToken, "Accept-Encoding: br", "Range: bytes=0-")
		x.WantBody(SignInReply)
		x.WantHeader("Accept-Encoding", "br")
		x.WantHeader("Range", "bytes=0-")
		if strings.Contains(Logs.String(), "rejected the backend key") {
			t.Error("a session's 401 was taken for the key's")
		}
	}
}
