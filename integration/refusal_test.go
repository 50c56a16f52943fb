package integration

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const (
	storedCookie = "Cookie: contember_session=" + StoredToken
	withMetrics  = "handle /metrics {\nmetrics\n}\n"
)

// wantKeyRejections checks how many a request adds to the counter.
func wantKeyRejections(e *Edge, want float64, headers ...string) Exchange {
	e.T.Helper()
	const name = "backend_key_rejections_total"
	before := scrape(e)[name]
	x := e.From(PublicPeer, headers...)
	if got := scrape(e)[name] - before; got != want {
		e.T.Errorf("%q: counted %v rejections of the key, want %v", headers, got, want)
	}
	return x
}

func TestTheEngines401CountsWhateverTheClientGets(t *testing.T) {
	on401 := func(routes string) string { return multiline("@u status 401; handle_response @u [ " + routes + " ]") }
	app := "reverse_proxy " + StartApp(t)
	for _, site := range []string{
		Shortcut(passAndCookie + on401("redir * /login")),
		Shortcut(passAndCookie + on401("error 403")),
		Shortcut(passAndCookie+on401("error 403")) + "handle_errors {\nredir * /login\n}",
		Shortcut(passAndCookie + on401(app)),
		Shortcut(passAndCookie + on401("reverse_proxy "+DeadAddr)),
		Shortcut(passAndCookie + on401("copy_response 200")),
		Shortcut(passAndCookie + on401("header A b")),
		Shortcut(passAndCookie + "@u status 401\nreplace_status @u 403"),
		Shortcut(passAndCookie + "header_down -X-Contember-*"),
		"plugin_routes {\n" + Shortcut(passAndCookie+on401("redir * /login")) + "}",
		afterTheEdge("reverse_proxy UPSTREAM [ " + on401(app) + " ]"),
		afterTheEdge("intercept [ " + on401("header -Content-Length; redir * /login") + " ]; reverse_proxy UPSTREAM"),
	} {
		t.Log(site)
		e := StartSite(t, withMetrics+site)
		for _, refusal := range []http.HandlerFunc{ReplyStatus(401, `{}`), ReplyJSON(`{}`, "X-Contember-Original-Status: 401")} {
			e.AnswerWith(refusal)
			wantKeyRejections(e, 0, wantSession, storedCookie).WantCookie(clearedCookie)
			wantKeyRejections(e, 0, wantSession).WantNoCookie()
			wantKeyRejections(e, 0, sealedSession, storedCookie).WantNoCookie()
			wantKeyRejections(e, 1).WantNoCookie()
		}
		LogLine(t, "rejected the backend key")
	}
}

func TestA401IsBlamedOnWhatWasSent(t *testing.T) {
	gate := StartSite(t, "").Upstream // any upstream that is not the engine
	gate.Config.Handler = ReplyStatus(401, `{}`)
	for site, rejections := range map[string]float64{
		Shortcut(passAndCookie + "header_up Authorization `Bearer another`"):                                         0,
		Shortcut(passAndCookie + "header_up -Authorization"):                                                         0,
		afterTheEdge("request_header Authorization `Bearer another`; reverse_proxy UPSTREAM"):                        0,
		afterTheEdge("forward_auth " + gate.URL + " [ uri /; header_up -Authorization ]; respond 204"):               0,
		"reverse_proxy " + gate.URL + " {\nhandle_response {\n" + afterTheEdge("reverse_proxy "+DeadAddr) + "\n}\n}": 0,
		Shortcut(passAndCookie + "header_up " + leftover):                                                            1,
		"plugin_routes {\n" + Shortcut(passAndCookie+"header_up "+leftover) + "}":                                    1,
	} {
		t.Log(site)
		e := StartSite(t, withMetrics+site)
		e.AnswerWith(ReplyStatus(401, `{}`))
		wantKeyRejections(e, rejections)
		wantKeyRejections(e, rejections, wantSession, storedCookie).WantNoCookie()
		if isLogged := strings.Contains(Logs.String(), "rejected the backend key"); isLogged != (rejections > 0) {
			t.Errorf("logged: %t", isLogged)
		}
	}
}

func TestA401ThatTheProxyRetriesDoesNotCount(t *testing.T) {
	e := StartSite(t, withMetrics+Shortcut(passAndCookie+"lb_retries 1\nlb_retry_match expression `{rp.status_code} == 401`"))
	var requests atomic.Int32
	e.AnswerWith(func(w http.ResponseWriter, _ *http.Request) {
		if requests.Add(1)%2 == 1 {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	wantKeyRejections(e, 0)
	wantKeyRejections(e, 0, wantSession, storedCookie).WantNoCookie()
	if requests.Load() != 4 {
		t.Errorf("the upstream got %d requests", requests.Load())
	}
}
