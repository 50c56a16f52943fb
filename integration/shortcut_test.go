package integration

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const backendKey = "Bearer " + BackendKey

// adapt returns the JSON of a site, whose first directive is on line 2.
func adapt(site string) (string, error) {
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(":80 {\n"+site+"\n}"), nil)
	return string(adapted), err
}

func wantSameConfig(t *testing.T, site, expanded string) {
	t.Helper()
	got, err := adapt(site)
	want, wantErr := adapt(expanded)
	if err != nil || wantErr != nil {
		t.Fatalf("%s\n%v, %v", site, err, wantErr)
	}
	WantSameJSON(t, got, want)
}

func TestShortcutExpands(t *testing.T) {
	const short, many = "keepalive 4s\n", "keepalive_idle_conns_per_host 1024\n"
	transport := func(options string) string { return "transport http {\n" + options + "\n}\n" }
	pool := transport(short + many)
	for _, c := range []struct{ args, block, handler, proxy string }{
		{"e:4000", "", "trust_private off", pool},
		{"e:4000 f:4000", "api_key k", "api_key k\nclient_tokens pass\ntrust_private off", pool},
		{"", "to e:4000\napi_key k\nclient_tokens replace\ntrust_private on", "api_key k\nclient_tokens replace\ntrust_private on", "to e:4000\n" + pool},
		{"", "dynamic a e 4000", "trust_private off", "dynamic a e 4000\n" + pool},
		{"https://e", "", "trust_private off", pool},
		{"h2c://e:4000", "", "trust_private off", pool},
		{
			"e:4000", "trusted_proxies 10.0.0.1\nlb_retries 2\ntrusted_proxies_source static 10.0.0.2\nreplace_status 200",
			"trust_private off\ntrusted_proxies 10.0.0.1\ntrusted_proxies_source static 10.0.0.2", "lb_retries 2\nreplace_status 200\n" + pool,
		},
		{"e:4000", "transport http {\n}\nlb_retries 2", "trust_private off", "lb_retries 2\n" + pool},
		{"e:4000", transport("dial_timeout 1s\nkeepalive_interval 9s"), "trust_private off", transport("dial_timeout 1s\nkeepalive_interval 9s\n" + short + many)},
		{"e:4000", transport("keepalive 1m"), "trust_private off", transport("keepalive 1m\n" + many)},
		{"e:4000", transport("keepalive off"), "trust_private off", transport("keepalive off\n" + many)},
		{"e:4000", transport("keepalive_idle_conns_per_host 0"), "trust_private off", transport(short)},
		{"e:4000", "transport fastcgi", "trust_private off", "transport fastcgi"},
		{
			"e:4000", "handle_response {\nreverse_proxy f {\ntrusted_proxies 10.0.0.1\n" + transport("keepalive 1s") + "}\n}", "trust_private off",
			"handle_response {\nrequest_header -Authorization\nreverse_proxy f {\ntrusted_proxies 10.0.0.1\n" + transport("keepalive 1s") + "}\n}\n" + pool,
		},
	} {
		site := "contember_proxy " + c.args + " {\n" + c.block + "\n}"
		got, err := adapt(site)
		want, _ := adapt(Block(c.handler) + "reverse_proxy " + c.args + " {\n" + c.proxy + "\n}")
		if err != nil {
			t.Fatalf("%s\n%v", site, err)
		}
		// Caddy joins the routes of a handle_response where it can.
		WantSameJSON(t, strings.Replace(got, `["Authorization"]}}]},{"handle":[`, `["Authorization"]}},`, 1), want)
	}
	wantSameConfig(t, "contember_proxy /a/* e:4000", "contember /a/* {\ntrust_private off\n}\nreverse_proxy /a/* e:4000 {\n"+pool+"}")
}

func TestShortcutErrorsNameTheLine(t *testing.T) {
	for site, want := range map[string]string{
		"contember_proxy":                                          "needs the engine's address.*Caddyfile:2",
		"contember_proxy /tenant {\napi_key k\n}":                  "needs the engine's address.*Caddyfile:2",
		"contember_proxy @none e":                                  "unrecognized matcher name",
		"contember_proxy ws://e":                                   "ws://.*Caddyfile:2",
		"contember_proxy e " + BackendKey:                          "looks like a key.*Caddyfile:2",
		Shortcut("api_key k\napikey " + BackendKey):                "unrecognized subdirective apikey.*Caddyfile:4",
		Shortcut("lb_retries 1\napi_key=" + BackendKey):            "looks like a secret.*Caddyfile:4",
		Shortcut("api_key k\nlb_retries 1\napi_key " + BackendKey): "api_key: is set twice.*Caddyfile:5",
		Shortcut("api_key k\nsessions jwt"):                        "sessions: unknown value.*Caddyfile:4",
		Shortcut("api_key k\ntransport http {\nkeepalive soon\n}"): "bad duration.*Caddyfile:5",
		Shortcut("api_key k\nhandle_response {\nrespond 1 2 3\n}"): "Caddyfile:5",
	} {
		_, err := adapt(site)
		if WantNoSecret(t, fmt.Sprint(err)); err == nil || !regexp.MustCompile(want).MatchString(err.Error()) {
			t.Errorf("%s\ngave %v\nwant %s", site, err, want)
		}
	}
}

func TestShortcutInSnippets(t *testing.T) {
	e := NewEdge(t)
	e.Load(strings.Replace(Config("", "import edge UPSTREAM {\nforwarder mine\nheader_up X-B b\n}"), "http://:PORT", `
		(common) {
			header_up X-A a
			api_key {env.TEST_KEY}
		}
		(edge) {
			contember_proxy {args[0]} {
				country CZ
				import common
				{block}
				header_up X-C c
			}
		}
		http://:PORT`, 1))
	x := e.From(PublicPeer)
	for name, want := range map[string]string{
		headerAuthorization: backendKey, headerUserAgent: "mine", headerCountry: "CZ", "X-A": "a", "X-B": "b", "X-C": "c",
	} {
		x.WantHeader(name, want)
	}
}

func TestShortcutKeepsTheKeyFromOtherUpstreams(t *testing.T) {
	app := StartApp(t)
	shortcut := "contember_proxy /tenant UPSTREAM {\n" + WithKey + "}\n"
	for _, site := range []string{
		"reverse_proxy " + app + "\n" + shortcut,
		"handle /tenant {\n" + Shortcut(WithKey) + "}\nreverse_proxy " + app,
		"route {\n" + shortcut + "forward_auth " + app + " {\nuri /\n}\nreverse_proxy " + app + "\n}",
	} {
		e := StartSite(t, site)
		e.AnswerWith(ReplyJSON(SignInReply))
		x := e.From(PublicPeer, "X-Contember-Client-IP: "+ForgedIP)
		x.WantHeader(headerClientIP, PublicPeer)
		x.WantHeader(headerAuthorization, backendKey)
		x.WantSealed(SignInReply)
		for _, path := range []string{"/", "/tenant/"} {
			e.Send(PublicPeer, "POST "+path).WantBody("app got []")
		}
	}
}

func TestGuardsSeeTheClientsOwnRequest(t *testing.T) {
	e := StartSite(t, Shortcut(WithKey+"trusted_proxies 203.0.113.0/24")+`
		@anonymous not header Authorization *
		respond @anonymous 401
		@bot header User-Agent bot
		respond @bot 403
		@direct not remote_ip 203.0.113.0/24
		error @direct 421`)
	const cdn, token, chain = "203.0.113.9", "Authorization: Bearer __LOGIN_TOKEN__", "X-Forwarded-For: " + PublicPeer
	for want, x := range map[int]Exchange{
		401: e.From(cdn, chain),
		403: e.From(cdn, chain, token, "User-Agent: bot"),
		421: e.From(PublicPeer, token),
		200: e.From(cdn, chain, token),
	} {
		if x.Status != want || (x.Upstream != nil) != (want == 200) {
			t.Errorf("got %d, want %d; forwarded: %t", x.Status, want, x.Upstream != nil)
		}
	}
	if strings.Contains(Logs.String(), "rejected the backend key") {
		t.Error("a guard's 401 was taken for the engine's")
	}
}

func TestShortcutLeavesFilesAlone(t *testing.T) {
	root, content := t.TempDir(), `{"commit":"`+RawToken+`"}`
	WriteFile(t, filepath.Join(root, "version.json"), content)
	StartSite(t, "root `"+root+"`\nfile_server\ncontember_proxy /tenant UPSTREAM {\n"+WithKey+"}").
		Send(PublicPeer, "GET /version.json").WantBody(content)
}

// Caddy makes the requests of httpInclude look as if they came from loopback.
func TestTemplatesCannotForgeTheAddress(t *testing.T) {
	for _, edge := range []string{Shortcut(WithKey), Shortcut(WithKey + "trusted_proxies 127.0.0.1"), Proxied(WithKey)} {
		e := StartSite(t, "handle /page {\ntemplates\nheader Content-Type text/html\nrespond `{{httpInclude \"/content/a/b\"}}`\n}\n"+edge)
		e.Send(PublicPeer, "GET /page", "X-Forwarded-For: "+ForgedIP).WantHeader(headerClientIP, "127.0.0.1")
	}
}

func TestShortcutPassesClientTokens(t *testing.T) {
	e := StartSite(t, Shortcut(WithKey))
	x := e.From(PrivatePeer, "Authorization: Bearer "+OtherKey, "X-Contember-Client-IP: "+ForgedIP, "X-Forwarded-For: "+ForgedIP)
	x.WantHeader(headerAuthorization, "Bearer "+OtherKey)
	x.WantHeader(headerClientIP, PrivatePeer)
}

func TestShortcutKeepsItsConnections(t *testing.T) {
	const clients = 100
	var arrived sync.WaitGroup
	var connections sync.Map
	SetLogLevel(t, "ERROR")
	e := StartSite(t, Shortcut(WithKey+"transport http {\nkeepalive 1m\n}"))
	e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
		connections.Store(r.RemoteAddr, true)
		arrived.Done()
		arrived.Wait()
		ReplyJSON(`{}`)(w, r)
	})
	for range 2 {
		arrived.Add(clients)
		inParallel(t, clients, clients, func(identity) bool { return e.From(PublicPeer).Status == 200 })
	}
	var count int
	for range connections.Range {
		count++
	}
	if count > clients+10 { // a few may not be back in the pool yet
		t.Errorf("%d clients took %d connections", clients, count)
	}
}

func TestShortcutWithSeveralUpstreamsAndHealthChecks(t *testing.T) {
	var probes atomic.Int32
	sick := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/health" && r.Header[headerAuthorization] != nil {
			t.Error("the health check has the key")
		}
		probes.Add(1)
		w.WriteHeader(http.StatusServiceUnavailable)
	}))
	defer sick.Close()
	e := StartSite(t, "contember_proxy "+sick.Listener.Addr().String()+" UPSTREAM {\nlb_policy first\nhealth_uri /health\n"+WithKey+"}")
	Eventually(t, "the healthy upstream to take over", func() bool {
		x := e.From(PublicPeer)
		return x.Status == 200 && x.Upstream != nil && x.Upstream.Header.Get(headerAuthorization) == backendKey
	})
	if probes.Load() == 0 {
		t.Error("the first upstream was never tried")
	}
}

func TestShortcutToAnHTTPSUpstream(t *testing.T) {
	e := NewEdge(t)
	secure := httptest.NewTLSServer(e.Upstream.Config.Handler)
	defer secure.Close()
	root := WriteFile(t, filepath.Join(t.TempDir(), "root.pem"), string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw})))
	e.Load(Config("", "contember_proxy "+secure.URL+" {\n"+WithKey+"transport http {\ntls_trust_pool file `"+root+"`\n}\n}"))
	x := e.From(PublicPeer, "Authorization: Bearer "+e.SignIn())
	if x.WantHeader(headerAuthorization, "Bearer "+RawToken); x.Upstream.TLS == nil {
		t.Error("the upstream was reached without TLS")
	}
}

func TestShortcutWithHandleResponse(t *testing.T) {
	app := StartApp(t)
	on := func(status, routes string) string {
		return "@s" + status + " status " + status + "\nhandle_response @s" + status + " {\n" + routes + "\n}\n"
	}
	e := StartSite(t, Shortcut(WithKey+on("200", "copy_response_headers\ncopy_response")+on("404", "reverse_proxy "+app)+on("410", "header X-Gone 1"))+"reverse_proxy "+app)
	e.SignIn()
	for _, status := range []int{404, 410} {
		e.AnswerWith(ReplyStatus(status, `{}`))
		e.Send(PublicPeer, "GET /tenant").WantBody("app got []")
	}

	// A standby engine gets the credential through a contember_proxy of its own.
	e.Load(Config("", "contember_proxy "+app+" {\n"+WithKey+on("200", Shortcut(WithKey))+"}"))
	e.AnswerWith(ReplyJSON(SignInReply))
	x := e.Send(PublicPeer, "GET /tenant")
	x.WantHeader(headerAuthorization, backendKey)
	e.Send(PublicPeer, "GET /tenant", "Authorization: Bearer "+x.SealedToken()).WantHeader(headerAuthorization, "Bearer "+RawToken)
}

func TestDocsShowTheExpandedForm(t *testing.T) {
	blocks := strings.Split(ReadFile(t, "../docs/configuration.md"), "```caddyfile\n")
	expanded, _, _ := strings.Cut(blocks[2], "```")
	wantSameConfig(t, "contember_proxy engine:4000 {\napi_key {file.contember.key}\n}", expanded)
}

func TestShortcutInANamedRoute(t *testing.T) {
	edge := Shortcut(WithKey)
	for _, named := range []string{edge, Proxied(WithKey), clientBlock("") + edge, "handle {\n" + edge + "}", "contember_proxy /tenant UPSTREAM {\n" + WithKey + "}", "header /a X-A a\n" + edge} {
		e := StartSite(t, "invoke /tenant e\nreverse_proxy "+StartApp(t)+"\n}\n&(e) {\n"+named)
		e.SignIn()
		e.From(PublicPeer).WantHeader(headerAuthorization, backendKey)
		e.Send(PublicPeer, "POST /other").WantBody("app got []")
		wantWarning(t)
	}
}

func TestANamedRouteKeepsTheGuardBesideTheShortcut(t *testing.T) {
	const site = "invoke e\n}\n&(e) {\n"
	for _, order := range []string{"", "order basic_auth before reverse_proxy"} {
		e := startOrdered(t, order, site+Shortcut(WithKey)+basicAuth)
		wantRefusal(e.From(PublicPeer), http.StatusUnauthorized)
		e.From(PublicPeer, password).WantHeader(headerAuthorization, backendKey)
		wantWarning(t)
	}
	StartSite(t, site+Shortcut(WithKey)+"plugin_guard")
	wantWarning(t, "plugin_guard, so the engine's requests skip")
}

func TestANamedRouteKeepsWhatStandsBesideOurOtherDirectives(t *testing.T) {
	for _, site := range []string{
		"invoke g\n" + Shortcut(WithKey) + "}\n&(g) {\n" + clientBlock(frontEnds) + basicAuth,
		"invoke g\nreverse_proxy UPSTREAM\n}\n&(g) {\n" + Block(WithKey) + basicAuth,
		"invoke g\nreverse_proxy " + StartApp(t) + "\n}\n&(g) {\n" + clientBlock(frontEnds) + Proxied(WithKey) + basicAuth,
	} {
		e := StartSite(t, site)
		wantRefusal(e.From(PublicPeer), http.StatusUnauthorized)
		e.From(PublicPeer, password).WantHeader(headerAuthorization, backendKey)
	}
}

func TestAShortcutWithoutAKeySaysWhatItLeavesUndone(t *testing.T) {
	for site, want := range map[string]int{
		Shortcut(""): 1,
		"contember_proxy /tenant* UPSTREAM {\n" + WithKey + "}\n" + Shortcut(""): 1,
		Shortcut(WithKey): 0,
		Shortcut(WithKey + "handle_response {\n" + Shortcut("") + "}"): 0,
	} {
		StartSite(t, site)
		if got := strings.Count(strings.Join(logged("info"), ""), "has no api_key"); got != want {
			t.Errorf("%s\nsaid so %d times", site, got)
		}
		wantWarning(t)
	}
}

func TestClientIPHashKeepsEachClientOnOneUpstream(t *testing.T) {
	second := NewEdge(t).Upstream.Listener.Addr().String()
	e := StartSite(t, multiline("contember_client [ trusted_proxies "+PrivatePeer+" ]; contember_proxy UPSTREAM "+second+" [ "+WithKey+"lb_policy client_ip_hash ]"))
	used := make(map[bool]bool)
	for i := range 40 {
		client := "X-Forwarded-For: 198.51.100." + strconv.Itoa(i)
		toFirst := e.From(PrivatePeer, client).Upstream != nil
		if used[toFirst] = true; toFirst != (e.From(PrivatePeer, client).Upstream != nil) {
			t.Errorf("%s went to both", client)
		}
	}
	if len(used) != 2 {
		t.Error("all clients share one upstream")
	}
}
