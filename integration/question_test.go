package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pires/go-proxyproto"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// sessions is the engine's answer for a person with 1,000 live sessions. The others have the opposite flag.
func sessions(flagged bool) string {
	other := fmt.Sprintf(`{"isCurrent":false,"trustForwardedClientInfo":%t}`, !flagged)
	return fmt.Sprintf(`{"data":{"me":{"sessions":[%s{"isCurrent":true,"trustForwardedClientInfo":%t},%s]}}}`, strings.Repeat(other+",", 998), flagged, other)
}

func startFlagged(t *testing.T, site string) *Edge {
	t.Helper()
	e := StartSite(t, site)
	e.AnswerWith(ReplyJSON(SignInReply))
	e.AnswerQuestionsWith(ReplyJSON(sessions(true)))
	return e
}

func wantVersion(x Exchange, version string) {
	x.T.Helper()
	if token := x.SealedToken(); !strings.HasPrefix(token, "cseal"+version) {
		x.T.Errorf("got %s, want version %s", token, version)
	}
}

func TestTheQuestion(t *testing.T) {
	e := startFlagged(t, Shortcut(cookieMode+"flag_sessions on\ncountry CZ"))
	x := e.PostTo("/tenant?query=x", gzipped("{}"), "User-Agent: real", "X-Contember-Client-IP: "+ForgedIP, "X-Group: a",
		"Content-Encoding: gzip", "Content-Type: text/plain", "If-None-Match: *", "Transfer-Encoding: chunked")
	wantVersion(x, "2")
	questions := e.TakeQuestions()
	if len(questions) != 1 || questions[0].Method != "POST" || questions[0].RequestURI != "/tenant" || questions[0].Host != "api.example.com" {
		t.Fatalf("questions: %+v", questions)
	}
	asked := Exchange{T: t, Upstream: questions[0]}
	for name, want := range map[string]string{
		headerAuthorization: "Bearer " + RawToken, "Content-Type": "application/json", "X-Group": "a", headerCountry: "CZ",
		headerClientIP: PublicPeer, headerForwardedFor: PublicPeer, headerClientUserAgent: "real", headerUserAgent: "real",
	} {
		asked.WantHeader(name, want)
	}
	asked.WantHeader("Content-Length", "70")
	asked.WantHeader("Content-Encoding")
	asked.WantHeader("If-None-Match")

	wantVersion(e.Send(PublicPeer, "GET /tenant?query=x"), "2")
	if cookie := e.From(PublicPeer, tokenPath).WantCookie(plainCookie); !strings.Contains(cookie, "=cseal2_") {
		t.Error(cookie)
	}
	e.AnswerQuestionsWith(ReplyJSON(gzipped(sessions(true)), "Content-Encoding: gzip"))
	wantVersion(e.From(PublicPeer), "2")
}

func TestNoHeaderChangesTheFormOfTheAnswer(t *testing.T) {
	const passOn = "header_up Accept-Encoding {header.Accept-Encoding}; header_up Range {header.Range}; header_up X-Contember-Force-Ok 1"
	for _, c := range []struct{ site, path string }{
		{Shortcut(flagSessions), "/tenant"},
		{Proxied(flagSessions), "/tenant"},
		{Shortcut(flagSessions + "rewrite /tenant"), "/content/a/b"},
		{Shortcut(flagSessions + multiline(passOn)), "/tenant"},
		{Shortcut(flagSessions + "header_up * ^identity$ zstd"), "/tenant"},
		{Shortcut(flagSessions + "header_up -Content-*"), "/tenant"},
		{Shortcut(flagSessions + "transport http {\ncompression off\n}"), "/tenant"},
		{"route {\n" + Block(flagSessions) + "request_header Accept-Encoding zstd\nrewrite * /tenant\nreverse_proxy UPSTREAM\n}", "/content/a/b"},
		{"encode\n" + Shortcut(flagSessions), "/tenant"},
	} {
		t.Log(c.site)
		e := startFlagged(t, c.site)
		for _, sent := range []string{
			BrowserEncodings, "Accept-Encoding: deflate", "Accept-Encoding: zstd, identity;q=0", "Range: bytes=0-9", "Accept: text/html",
			"If-Match: *", "Connection: Content-Type, Accept", "Expect: 100-continue", "X-Contember-Force-Ok: 1",
		} {
			wantVersion(e.PostTo(c.path, signInBody, sent), "2")
			asked := Exchange{T: t, Upstream: e.TakeQuestions()[0]}
			asked.WantHeader("Accept-Encoding", "identity")
			asked.WantHeader("Accept", "application/json")
			asked.WantHeader("Content-Type", "application/json")
			for _, name := range []string{"Range", "If-Match", "Expect", "X-Contember-Force-Ok"} {
				asked.WantHeader(name)
			}
		}
	}
}

func TestHeaderDownCannotHideTheEncodingOfTheAnswer(t *testing.T) {
	e := startFlagged(t, Shortcut(flagSessions+"header_down -Content-Encoding"))
	e.AnswerQuestionsWith(ReplyJSON(gzipped(sessions(true)), "Content-Encoding: gzip"))
	wantVersion(e.From(PublicPeer), "2")
}

// With the PROXY protocol, a connection names one client for good.
func TestTheQuestionTakesNoConnectionOfAnotherClient(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	engine := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get(headerAuthorization) == backendKey {
			ReplyJSON(SignInReply)(w, r)
		} else {
			ReplyJSON(sessions(strings.HasPrefix(r.RemoteAddr, r.Header.Get(headerClientIP))))(w, r)
		}
	}))
	engine.Listener.Close()
	engine.Listener = &proxyproto.Listener{Listener: listener}
	engine.Start()
	defer engine.Close()
	e := StartSite(t, "contember_proxy "+engine.URL+" {\n"+flagSessions+"transport http {\nproxy_protocol v2\n}\n}")
	for _, peer := range []string{PublicPeer, "203.0.113.7", PublicPeer} {
		wantVersion(e.From(peer), "2")
	}
}

func TestAnyDoubtSealsVersion1(t *testing.T) {
	yes := sessions(true)
	e := startFlagged(t, Shortcut(cookieMode))
	for name, answer := range map[string]http.HandlerFunc{
		"no flag":          ReplyJSON(sessions(false)),
		"a permanent key":  ReplyJSON(`{"data":{"me":{"sessions":[]}}}`),
		"two current":      ReplyJSON(strings.ReplaceAll(yes, "false", "true")),
		"errors beside":    ReplyJSON(`{"errors":[{}],` + yes[1:]),
		"an echo":          ReplyJSON(SignInReply),
		"not JSON":         ReplyJSON(yes[:len(yes)-1]),
		"unknown encoding": ReplyJSON(yes, "Content-Encoding: br"),
		"too large":        ReplyJSON(yes + strings.Repeat(" ", maxReply)),
		"cut short":        DieAfter("Content-Length: 100000\r\n", yes),
		"no reply":         func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"no reply, no end": func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
	} {
		t.Log(name)
		e.AnswerQuestionsWith(answer)
		x := e.Post(`{"query":"mutation { signIn(options: {trustForwardedClientInfo: true}) { result { token } } }"}`)
		wantVersion(x, "1")
		x.WantNoCookie()
	}
	wantWarning(t, "could not learn whether a new session is flagged")
	WantNoSecret(t, Logs.String())
}

func TestASlowAnswerDoesNotMarkTheEngineAsDown(t *testing.T) {
	e := startFlagged(t, Shortcut(flagSessions+"fail_duration 1h"))
	e.AnswerQuestionsWith(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	wantVersion(e.From(PublicPeer), "1")
	e.Send(PublicPeer, "GET /content/a/b").WantBody(SignInReply)
}

func TestAResponseRouteCannotAnswerTheQuestion(t *testing.T) {
	e := startFlagged(t, Shortcut(flagSessions+"@failed status 500\nhandle_response @failed {\nrespond `"+sessions(true)+"` 200\n}"))
	e.AnswerQuestionsWith(ReplyStatus(500, "{}"))
	wantVersion(e.From(PublicPeer), "1")
}

func TestTheReplyCannotVouchForItself(t *testing.T) {
	e := startFlagged(t, Shortcut(flagSessions))
	e.AnswerQuestionsWith(ReplyJSON(sessions(false)))
	e.AnswerWith(ReplyJSON(`{"token":"` + RawToken + `",` + sessions(true)[1:]))
	if x := e.From(PublicPeer); !strings.Contains(x.Body, "cseal1_") {
		t.Error(x.Body)
	}
}

func TestEachTokenHasItsOwnAnswer(t *testing.T) {
	e := startFlagged(t, Shortcut(flagSessions))
	e.AnswerQuestionsWith(func(w http.ResponseWriter, r *http.Request) {
		ReplyJSON(sessions(r.Header.Get(headerAuthorization) == "Bearer "+identity(1).token()))(w, r)
	})
	for _, c := range []struct {
		ids       []identity
		versions  string
		questions int
	}{
		{nil, "", 0},
		{[]identity{2, 1, 1, 1, 1, 1, 2}, "1222221", 2},
		{[]identity{1, 2, 3, 4}, "2111", 4},
		{[]identity{1, 2, 3, 4, 5}, "11111", 0},
	} {
		tokens := []string{}
		for _, id := range c.ids {
			tokens = append(tokens, id.token())
		}
		reply, _ := json.Marshal(tokens)
		e.AnswerWith(ReplyJSON(string(reply)))
		versions := sealedVersions(e.From(PublicPeer))
		if questions := len(e.TakeQuestions()); versions != c.versions || questions != c.questions {
			t.Errorf("%v gave the versions %q after %d questions", c.ids, versions, questions)
		}
	}
}

func TestNoQuestionWhereTheAnswerIsOfNoUse(t *testing.T) {
	for _, option := range []string{"forwarder off", "sessions plain"} {
		e := startFlagged(t, Shortcut(WithKey+option))
		if x := e.Post(flaggedBody); x.Status != 200 || strings.Contains(x.Body, "cseal2") || e.TakeQuestions() != nil {
			t.Errorf("%s: got %s, or asked", option, x.Body)
		}
	}
}

func TestTheQuestionLeavesNoTrace(t *testing.T) {
	e := startFlagged(t, "log\nlog_append outer {rp.header.X-From}\nheader >X-Deferred {rp.header.X-From}\nlog_append var {vars.from}\n"+
		"route {\n"+Block(flagSessions)+"log_append inner 1\n@question header Content-Type application/json\nvars @question from question\nreverse_proxy UPSTREAM\n}")
	e.AnswerWith(ReplyJSON(SignInReply, "X-From: sign-in"))
	e.AnswerQuestionsWith(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Link", "question")
		w.WriteHeader(http.StatusEarlyHints)
		ReplyJSON(sessions(true), "X-From: question", "Set-Cookie: from=question")(w, r)
	})
	x := e.From(PublicPeer)
	wantVersion(x, "2")
	line := LogLine(t, "handled request")
	if seen := line + fmt.Sprint(x.Header); strings.Contains(seen, "question") || strings.Count(seen, `"inner"`) != 1 ||
		x.Header.Get("X-Deferred") != "sign-in" || strings.Count(Logs.String(), "handled request") != 1 {
		t.Errorf("the question shows in: %s", seen)
	}
	WantNoSecret(t, Logs.String())
}

func TestTheQuestionGoesWhereTheSignInWent(t *testing.T) {
	app, handler := "reverse_proxy "+StartApp(t)+"\n", Block(flagSessions)
	for name, c := range map[string]struct{ site, path string }{
		"a stripped prefix":         {"handle_path /api/* {\n" + Shortcut(flagSessions) + "}", "/api/tenant"},
		"rewritten after":           {"route {\n" + handler + "rewrite /login /tenant\nreverse_proxy /tenant UPSTREAM\n" + app + "}", "/login"},
		"rewritten by proxy":        {Shortcut(flagSessions + "rewrite /tenant"), "/login"},
		"a later handle":            {"route {\n" + handler + "handle /tenant {\nreverse_proxy UPSTREAM\n}\nhandle {\n" + app + "}\n" + app + "}", "/tenant"},
		"an earlier handle":         {"handle /tenant {\n" + handler + "}\nhandle {\n" + app + "}\nreverse_proxy UPSTREAM", "/tenant"},
		"a variable upstream":       {"vars engine UPSTREAM\nmap {path} {to} {\ndefault {vars.engine}\n}\ncontember_proxy {to} {\n" + flagSessions + "}", "/tenant"},
		"a second handler":          {handler + Shortcut(flagSessions), "/tenant"},
		"buffered and flushed":      {Shortcut(flagSessions + "request_buffers 4KiB\nflush_interval -1"), "/tenant"},
		"a prefix added after":      {"route {\n" + handler + "rewrite * /ten{file}\nreverse_proxy UPSTREAM\n}", "/ant"},
		"a prefix by the proxy":     {Shortcut(flagSessions + "rewrite /ten{file}"), "/ant"},
		"one proxy of two rewrites": {handler + "reverse_proxy /login UPSTREAM {\nrewrite /tenant\n}\nreverse_proxy UPSTREAM", "/login"},
		"routed by a header":        {"@json header Content-Type *\nroute {\n" + handler + "reverse_proxy @json " + StartApp(t) + "\nreverse_proxy UPSTREAM\n}", "/tenant"},
		"inside a response route":   {"contember_proxy " + StartApp(t) + " {\n" + flagSessions + "handle_response {\n" + Shortcut(flagSessions) + "}\n}", "/tenant"},
		"in an error route":         {"contember_proxy " + DeadAddr + " {\n" + flagSessions + "}\nhandle_errors {\n" + Shortcut(flagSessions) + "}", "/tenant"},
		"in a named route":          {"invoke e\n}\n&(e) {\n" + Shortcut(flagSessions), "/tenant"},
		"a dynamic upstream":        {"contember_proxy {\ndynamic upstream UPSTREAM\n" + flagSessions + "}", "/tenant"},
		"rewritten back":            {Shortcut(flagSessions + "handle_response {\nrewrite * /a\ncopy_response\n}"), "/tenant"},
		"beside another's rewrite":  {"route {\n" + handler + "rewrite * /tenant\nreverse_proxy /b UPSTREAM {\nrewrite /c\n}\nreverse_proxy UPSTREAM\n}", "/a"},
		"a response route":          {Shortcut(flagSessions + "handle_response {\ncopy_response\n}"), "/tenant"},
	} {
		t.Run(name, func(t *testing.T) {
			e := startFlagged(t, c.site)
			wantVersion(e.Send(PublicPeer, "POST "+c.path), "2")
			if questions := e.TakeQuestions(); len(questions) != 1 || questions[0].URL.Path != "/tenant" ||
				questions[0].Header.Get(headerAuthorization) != "Bearer "+RawToken {
				t.Errorf("questions: %+v", questions)
			}
		})
	}
}

func TestTheQuestionIsNotRewrittenTwice(t *testing.T) {
	for _, site := range []string{"route {\n" + Block(flagSessions) + "rewrite * /e{uri}\nreverse_proxy UPSTREAM\n}", Shortcut(flagSessions + "rewrite /e{uri}")} {
		e := startFlagged(t, site)
		wantVersion(e.Send(PublicPeer, "POST /tenant?a=1"), "2")
		if questions := e.TakeQuestions(); len(questions) != 1 || questions[0].RequestURI != "/e/tenant" {
			t.Errorf("questions: %+v", questions)
		}
	}
}

func TestNoQuestionIsSentToAnUnknownPlace(t *testing.T) {
	handler := Block(flagSessions)
	for _, site := range []string{
		"header Content-Type application/json\nroute {\n" + handler + "plugin_routes {\nrespond `" + SignInReply + "`\n}\n}",
		"route {\n" + handler + "plugin_routes {\nreverse_proxy UPSTREAM\n}\n}",
		// The second upstream sends no body, so the client gets the first one's.
		"route {\n" + handler + multiline("intercept [ handle_response [ reverse_proxy UPSTREAM [ handle_response [ header A b ] ] ] ]; ") + "reverse_proxy UPSTREAM\n}",
		Shortcut(flagSessions + "method GET"),
	} {
		e := startFlagged(t, site)
		wantVersion(e.From(PublicPeer), "1")
		if questions := e.TakeQuestions(); questions != nil {
			t.Errorf("%s\nasked: %+v", site, questions)
		}
	}
}

func TestTheQuestionTakesNoTurnOfTheLoadBalancer(t *testing.T) {
	second := NewEdge(t)
	second.AnswerWith(ReplyJSON(SignInReply))
	second.AnswerQuestionsWith(ReplyJSON(sessions(true)))
	first := startFlagged(t, "contember_proxy UPSTREAM "+second.Upstream.Listener.Addr().String()+" {\nlb_policy round_robin\n"+flagSessions+"}")
	var toFirst int
	for range 4 {
		x := first.From(PublicPeer)
		wantVersion(x, "2")
		if x.Upstream != nil {
			toFirst++
		}
		if asked := first.TakeQuestions() != nil; asked != (x.Upstream != nil) || asked == (second.TakeQuestions() != nil) {
			t.Error("the question went to the other upstream")
		}
	}
	if toFirst != 2 {
		t.Errorf("the first upstream got %d sign-ins of 4", toFirst)
	}
}

// Caddy's retries would go on for all of lb_try_duration, whatever the request's deadline.
func TestTheQuestionIsNotRetriedByTheLoadBalancer(t *testing.T) {
	e := startFlagged(t, Shortcut(flagSessions+"lb_try_duration 6s\nlb_try_interval 10ms\nlb_retry_match method POST\ntransport http {\nkeepalive off\n}"))
	e.AnswerQuestionsWith(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	wantVersion(e.From(PublicPeer), "1")
	if questions := e.TakeQuestions(); len(questions) != 1 {
		t.Errorf("asked %d times", len(questions))
	}
}

func TestTheQuestionWaitsForAReplica(t *testing.T) {
	e := startFlagged(t, Shortcut(flagSessions))
	var asked atomic.Int32
	e.AnswerQuestionsWith(func(w http.ResponseWriter, r *http.Request) {
		switch known := r.Header.Get(headerAuthorization) == "Bearer "+RawToken && asked.Add(1) > 3; {
		case known:
			ReplyJSON(sessions(true))(w, r)
		case r.Header["X-Contember-Force-Ok"] != nil:
			ReplyJSON(`{"errors":[{}]}`, "X-Contember-Original-Status: 401")(w, r)
		default:
			ReplyStatus(401, `{"errors":[{}]}`)(w, r)
		}
	})
	wantVersion(e.From(PublicPeer, "X-Contember-Force-Ok: 1"), "2")
	if wantWarning(t); len(e.TakeQuestions()) != 4 {
		t.Errorf("asked %d times", asked.Load())
	}
}

func TestTheQuestionIsAskedOnlyIfTheRequestMayHaveAskedForTheFlag(t *testing.T) {
	const form, chunked = "Content-Type: application/x-www-form-urlencoded", "Transfer-Encoding: chunked"
	e := startFlagged(t, Shortcut(WithKey))
	e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		ReplyJSON(SignInReply)(w, r)
	})
	large := signInBody + strings.Repeat(" ", 64<<10)
	for version, requests := range map[string][][]string{
		"1": {
			{"/tenant", signInBody},
			{"/tenant", signInBody, chunked},
			{"/tenant", `{"query":"signIn(password: \"100% \u00e9\u003c\")"}`},
			{"/tenant?query=" + url.QueryEscape(signInQuery), ""},
			{"/tenant", "query=" + url.QueryEscape(signInQuery), form},
		},
		"2": {
			{"/tenant", flaggedBody},
			{"/tenant", flaggedBody, chunked},
			{"/tenant", `{"variables":{"o":{"trust\u0046orwardedClientInfo":true}}}`},
			{"/tenant", "t\x00r\x00", "Content-Type: application/json; charset=utf-16le"},
			{"/tenant?query=%74rustForwardedClientInfo", ""},
			{"/tenant?query=%zz", ""},
			{"/tenant", "query=%74rustForwardedClientInfo", form},
			{"/tenant", gzipped(signInBody), "Content-Encoding: gzip"},
			{"/tenant", large},
			{"/tenant", large, chunked},
		},
	} {
		for _, request := range requests {
			t.Logf("%.80q", request)
			wantVersion(e.PostTo(request[0], request[1], request[2:]...), version)
			if asked := e.TakeQuestions() != nil; asked != (version == "2") {
				t.Errorf("asked: %t", asked)
			}
		}
	}

	// Here the engine gets a body that the edge has never seen.
	e.Load(Config("", "route {\n"+Block(WithKey)+"request_body {\nset `"+flaggedQuery+"`\n}\nreverse_proxy UPSTREAM\n}"))
	wantVersion(e.Post(signInBody), "2")
}

func TestAliasesAreSealedButNotAskedAbout(t *testing.T) {
	names := strings.NewReplacer("A", identity(1).token(), "B", identity(2).token(), "C", identity(3).token(), "D", identity(4).token(), "T", RawToken)
	for _, options := range []string{flagSessions, WithKey} {
		e := startFlagged(t, "handle /metrics {\nmetrics\n}\n"+Shortcut(options))
		before := scrape(e)[unknownAnswers]
		for reply, want := range map[string]string{
			`{"data":{"A":"query","B" : "query","C":"query","D":"query"}}`:                       "1111",
			`{"errors":[{"path":["A"]},{"path":["B","C"],"data":"D"}],"data":null}`:              "1111",
			`{"errors":[{"path":["A"]}],"data":{"A":null,"B":1,"C":1,"D":1,"errors":{"T":"T"}}}`: "1111122",
		} {
			e.AnswerWith(ReplyJSON(names.Replace(reply)))
			versions := sealedVersions(e.Post(`{"query":"# trustForwardedClientInfo"}`))
			if questions := len(e.TakeQuestions()); versions != want || questions != strings.Count(want, "22") {
				t.Errorf("%s gave the versions %q after %d questions", reply, versions, questions)
			}
		}
		if wantWarning(t); scrape(e)[unknownAnswers] != before {
			t.Error("an unknown answer was counted")
		}
	}
}

const unknownAnswers = `flag_questions_total{answer="unknown"}`

func sealedVersions(x Exchange) (versions string) {
	for _, sealed := range SealedPattern.FindAllString(x.Body, -1) {
		versions += sealed[5:6]
	}
	return versions
}

// An identity provider's values may look like tokens, and are refused however long we wait.
func TestOneReplyCausesFewQuestionsAndStillWaitsForAReplica(t *testing.T) {
	e := startFlagged(t, "handle /metrics {\nmetrics\n}\n"+Shortcut(flagSessions))
	before := scrape(e)[unknownAnswers]
	e.AnswerWith(ReplyJSON(fmt.Sprintf(`[%q,%q,%q,%q]`, RawToken, identity(1).token(), identity(2).token(), identity(3).token())))
	caughtUp := time.Now().Add(time.Second)
	e.AnswerQuestionsWith(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get(headerAuthorization) != "Bearer "+RawToken || time.Now().Before(caughtUp) {
			w.WriteHeader(http.StatusUnauthorized)
		}
		_, _ = io.WriteString(w, sessions(true))
	})
	versions := sealedVersions(e.From(PublicPeer))
	if questions := len(e.TakeQuestions()); versions != "2111" || questions > 16 {
		t.Errorf("got the versions %q after %d questions", versions, questions)
	}
	wantWarning(t, "could not learn")
	if unknown := scrape(e)[unknownAnswers] - before; unknown != 1 {
		t.Errorf("%v unknown answers were counted", unknown)
	}
}
