package integration

import (
	"net/http"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestAGuardAfterTheEdgeMayReadTheBody(t *testing.T) {
	const guard = "@schema `{http.request.body}.contains('__schema')`\nrespond @schema 403\n"
	const query = `{"query":"{ me }"}`
	large := query + strings.Repeat(" ", 100<<10)
	for _, edge := range []string{
		Block(""), Block(WithKey), Block(flagSessions), Block(cookieMode + "client_tokens pass"), Block("") + Block(WithKey),
		Block(WithKey) + "forward_auth " + StartApp(t) + " {\nuri /\n}\n",
		Block(flagSessions) + "request_body {\nmax_size 1MB\n}\n",
	} {
		for _, proxy := range []string{"reverse_proxy UPSTREAM", "plugin_routes {\nreverse_proxy UPSTREAM\n}"} {
			t.Log(edge, proxy)
			e := startEcho(t, "route {\n"+edge+guard+proxy+"\n}")
			for _, path := range []string{"/tenant", "/content/a/b"} {
				for _, header := range []string{"A: 1", appToken, "Transfer-Encoding: chunked"} {
					e.PostTo(path, query, header).WantBody(query)
					e.PostTo(path, large, header).WantBody(large)
					wantRefusal(e.PostTo(path, `{"query":"{ __schema }"}`, header), http.StatusForbidden)
				}
			}
		}
	}
	startEcho(t, Block(flagSessions)+guard+"reverse_proxy UPSTREAM").Post(signInBody).WantBody(flaggedBody)
}
