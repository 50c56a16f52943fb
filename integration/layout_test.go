package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// layout spells out a site. No request is sent, so its upstreams are only names.
func layout(site string) string {
	return multiline(strings.NewReplacer("OUTSIDE", "@out not remote_ip 198.51.100.0/24", "EDGE", "contember {\n"+WithKey+"}", "KEY", "{\n"+WithKey+"}").Replace(site))
}

// multiline takes Caddyfile text in which "; " ends a line, and "[ " and " ]" enclose a block.
var multiline = strings.NewReplacer("; ", "\n", "[ ", "{\n", " ]", "\n}").Replace

// eachServerShape loads a site as a server's only one, which Caddy does not wrap
// in a route, and as one of several.
func eachServerShape(t *testing.T, site string, check func(t *testing.T)) {
	t.Run(site, func(t *testing.T) {
		e := StartSite(t, layout(site))
		check(t)
		Logs.Reset()
		other := "http://%s.example.com:PORT {\nbind 127.0.0.1\n%s\n}\n"
		e.Load(fmt.Sprintf(other, "a", "reverse_proxy e:1") + fmt.Sprintf(other, "api", layout(site)) + fmt.Sprintf(other, "z", Shortcut(WithKey)))
		check(t)
	})
}

// nested puts directives into a response route of the engine's proxy.
func nested(directives string) string {
	return "contember_proxy e:1 [ api_key " + BackendKey + "; @gone status 410; handle_response @gone [ " + directives + " ] ]"
}

func TestFaultyLayoutsWarnOnce(t *testing.T) {
	const reorder = "order contember_proxy before reverse_proxy"
	const shortcut = "write contember_proxy with the edge's options"
	const idle, into, fallback = "protects nothing", "Move it into the block", "It has no matcher"
	const withMatcher = "Give it the matcher of its block"
	const skipped, leaked, guard = "without passing contember", "key goes to", "a guard follows contember"
	for _, c := range []struct{ site, fault, remedy string }{
		{"EDGE; handle [ reverse_proxy e:1 ]", "no reverse_proxy follows", shortcut},
		{"EDGE; handle /api/* [ reverse_proxy e:1 ]", "no reverse_proxy follows", shortcut},
		{"EDGE; route [ reverse_proxy /api/* https://e ]; respond 404", "no reverse_proxy follows", shortcut},
		{"EDGE; respond ok", "no reverse_proxy follows", shortcut},
		{"EDGE; handle /content/* [ reverse_proxy e:1 ]; reverse_proxy e:1", skipped, shortcut},
		{"EDGE; handle /tenant [ reverse_proxy e:1 ]; reverse_proxy app:1", "serves app:1, while requests get to e:1", shortcut},
		{"EDGE; handle_path /api/* [ reverse_proxy engine:4000 ]; reverse_proxy app:1", "serves app:1, while requests get to engine:4000", shortcut},
		{"route [ reverse_proxy e:1; EDGE ]", "no reverse_proxy follows", shortcut},

		{"EDGE; reverse_proxy /tenant e:1; reverse_proxy app:1", leaked, "app:1"},
		{"EDGE; reverse_proxy /app/* app:1; reverse_proxy e:1 f:1", leaked, "app:1"},
		{"EDGE; @api path /content/* /system/*; reverse_proxy @api e:4000; reverse_proxy app:1", leaked, "app:1"},
		{"route [ EDGE; forward_auth app:1 [ uri / ]; reverse_proxy e:1 ]", leaked, "app:1"},
		{"handle [ EDGE; reverse_proxy /tenant e:1 ]; reverse_proxy app:1", leaked, "app:1"},
		{"EDGE; reverse_proxy e:4000 [ handle_response [ reverse_proxy app:1 ] ]", leaked, "app:1"},
		{"route /content/* [ EDGE; rewrite /content/a/* /app; reverse_proxy /app app:1; reverse_proxy e:1 ]", leaked, "app:1"},
		{"EDGE; contember_proxy /tenant e:1; reverse_proxy app:1", leaked, "app:1"},
		{"EDGE; reverse_proxy /tenant [ dynamic a e 1 ]; reverse_proxy [ dynamic a app 1 ]", "key goes to <dynamic a app:1>", shortcut},
		{"EDGE; reverse_proxy /tenant [ dynamic srv e ]; reverse_proxy [ dynamic multi [ srv app ] ]", "key goes to <dynamic multi", shortcut},

		{"reverse_proxy [ dynamic a e ]; route /tenant [ contember_proxy [ dynamic a e 80 ] ]", skipped, shortcut},
		{"route [ reverse_proxy /content/* [ dynamic a e ]; contember_proxy [ dynamic a e ] ]", skipped, shortcut},
		{"handle [ reverse_proxy e:1 ]; contember_proxy e:1 KEY", skipped, shortcut},
		{"contember /tenant KEY; reverse_proxy e:1", skipped, shortcut},
		{"contember /tenant; reverse_proxy e:1", skipped, shortcut},
		{"contember /tenant KEY; reverse_proxy /tenant* e:1", skipped, shortcut},
		{"@post method POST; contember @post KEY; reverse_proxy e:1", skipped, shortcut},
		{"handle_path /api/* [ contember /tenant KEY; reverse_proxy e:1 ]", skipped, shortcut},
		{"contember_proxy /tenant e:1 KEY; reverse_proxy e:1", skipped, shortcut},

		{"EDGE; @a not header Authorization *; respond @a 403; reverse_proxy e:1", "sees Authorization", shortcut},
		{"EDGE; @a header_regexp user-agent bot; respond @a 403; reverse_proxy e:1", "sees user-agent", shortcut},
		{"contember; @a not remote_ip 203.0.113.0/24; respond @a 403; reverse_proxy e:1", "sees remote_ip", shortcut},
		{"EDGE; @a `header({'User-Agent': 'bot'})`; respond @a 403; reverse_proxy e:1", "sees User-Agent", shortcut},
		{"EDGE; respond /private/* 401; reverse_proxy e:1", guard, shortcut},
		{"route [ EDGE; basic_auth [ u $2a$04$x ]; reverse_proxy e:1 ]", guard, shortcut},

		{"route [ EDGE; plugin_buffer; reverse_proxy /tenant e:1; file_server ]", "a file_server follows", shortcut},

		{nested("contember_proxy f:1"), "key goes to f:1 as well as e:1", "write reverse_proxy there"},
		{nested("contember_proxy f:1 [ api_key " + OtherKey + " ]"), "key goes to f:1 as well as e:1", "a route of its own"},
		{nested("route [ invoke n ]") + " ]; &(n) [ contember_proxy f:1", "key goes to f:1 as well as e:1", "give both that api_key"},

		{"reverse_proxy /portal/* app:1; contember_proxy e:1 KEY", "since contember_proxy takes them", "sorts first, even if it is written later"},
		{"contember_proxy e:1 KEY; reverse_proxy /app/* app:1", "no request gets to app:1", "handle block"},
		{"contember_proxy /api/* e:1 KEY; reverse_proxy /api/auth/* app:1", "no request gets to app:1", "handle block"},
		{"reverse_proxy app:1; contember_proxy e:1 KEY", "no request gets to app:1", "handle block"},
		{"@ws header Upgrade *; reverse_proxy @ws app:1; contember_proxy /api/* e:1 KEY", "some requests for app:1", "handle block"},
		{"@j path *.json; reverse_proxy @j app:1; contember_proxy /api/* e:1 KEY", "some requests for app:1", "handle block"},
		{"invoke e ]; &(e) [ contember_proxy e:1 KEY; reverse_proxy /app/* app:1", "no request gets to app:1", "handle block"},
		{"handle /api/* [ contember_proxy e:1 KEY ]; contember_proxy e:1 KEY; reverse_proxy app:1", "since contember_proxy takes them", "handle block"},
		{"contember_proxy /tenant* e:1 KEY; contember_proxy f:1 KEY; contember_proxy g:1 KEY", "no request gets to g:1", "an earlier one, to e:1 or to f:1,"},
		{"route /a/* [ contember_proxy e:1 KEY; invoke n ]; route [ contember_proxy f:1 KEY; invoke n ] ]; &(n) [ reverse_proxy app:1", "no request gets to app:1", "handle block"},
		{"handle /a/* [ contember_proxy e:1 KEY ]; handle [ contember_proxy f:1 KEY ]; respond 403", idle, fallback},
		{"handle /a/* [ contember_proxy e:1 KEY ]; contember_proxy f:1 KEY; plugin_guard", "plugin handler plugin_guard", reorder},

		{"plugin_guard; contember_proxy e:1 KEY", "plugin handler plugin_guard", reorder},
		{"plugin_guard; contember_proxy /tenant e:1 KEY; reverse_proxy app:1", "plugin handler plugin_guard", reorder},
		{"handle /api/* [ plugin_guard /api/t*; contember_proxy e:1 KEY ]", "plugin handler plugin_guard", reorder},
		{"invoke e ]; &(e) [ plugin_guard /t*; contember_proxy e:1 KEY", "plugin handler plugin_guard", reorder},
		{"route [ contember_proxy /t* e:1 KEY; basic_auth [ u $2a$04$x ]; reverse_proxy app:1 ]", "basic_auth", "move the guard up"},
		{"route [ contember_proxy e:1 KEY; forward_auth app:1 [ uri / ] ]", "forward_auth app:1", "move the guard up"},
		{"route [ contember_proxy e:1 KEY; respond /export* 403 ]", "status 403", "move the guard up"},

		{"OUTSIDE; respond @out 403; handle_path /api/* [ contember_proxy e:1 KEY ]", idle, into},
		{"OUTSIDE; abort @out; handle_path /api/* [ EDGE; reverse_proxy e:1 ]; handle [ reverse_proxy app:1 ]", "abort " + idle, into},
		{"OUTSIDE; error @out 403; route /tenant* [ contember_proxy e:1 KEY ]; respond 404", idle, into},
		{"OUTSIDE; respond @out 403; invoke e ]; &(e) [ contember_proxy e:1 KEY", idle, into},
		{"OUTSIDE; handle /api/* [ contember_proxy e:1 KEY ]; handle @out [ abort ]", idle, withMatcher},
		{"respond /api/system* 403; handle_path /api/* [ contember_proxy e:1 KEY ]; reverse_proxy app:1", idle, into},
		{"handle [ contember_proxy e:1 KEY ]; route [ basic_auth [ u $2a$04$x ] ]", idle, into},
		{"handle [ contember_proxy e:1 KEY ]; plugin_guard", idle, into},
		{"route /api/export* [ respond 403 ]; handle_path /api/* [ contember_proxy e:1 KEY ]; reverse_proxy app:1", idle, withMatcher},
		{"route /api/export* [ header /api/e* A b; route [ abort ] ]; handle_path /api/* [ contember_proxy e:1 KEY ]", idle, withMatcher},
		{"error /api/export* closed; handle_path /api/* [ contember_proxy e:1 KEY ]; reverse_proxy app:1", "status 500 " + idle, into},
		{"@a path_regexp (?i)^/api/export(/|$); route @a [ respond 403 ]; handle_path /api/* [ contember_proxy e:1 KEY ]; reverse_proxy app:1", idle, withMatcher},
		{"OUTSIDE; route @out [ route [ abort ] ]; handle /api/* [ contember_proxy e:1 KEY ]", idle, withMatcher},
		{"route [ contember_proxy e:1 KEY; respond 404 ]", idle, fallback},
		{"handle_path /api/* [ respond /api/export* 403; contember_proxy e:1 KEY ]", "no request gets to it", "without the prefix"},
		{"handle /tenant* [ basic_auth /export* [ u $2a$04$x ] ]; contember_proxy e:1 KEY", "no request gets to it", into},
		{"handle /api/* [ contember_proxy e:1 KEY ]; handle [ reverse_proxy app:1 ]; respond /admin* 403", "no request gets to it", into},
		{"route [ file_server [ pass_thru ]; contember_proxy e:1 KEY; respond /export* 403 ]", "status 403", "move the guard up"},
		{"route [ contember_proxy e:1 KEY; request_body [ max_size 1MB ] ]", "a request_body limit " + idle, into},
		{"handle /api/* [ contember_proxy e:1 KEY ]; route /api/* [ request_body [ max_size 1MB ] ]; file_server", "a request_body limit " + idle, into},
		{"EDGE; reverse_proxy app:1; reverse_proxy e:1", "no request gets to e:1 through it, since an earlier one, to app:1", "handle block"},
		{"@a host api.example.com; contember_proxy @a e:1 KEY; contember_proxy @a f:1 KEY", "no request gets to f:1", "handle block"},
		{"contember_proxy e:1 KEY; contember_proxy f:1 KEY", "no request gets to f:1", "lb_policy first"},
		{"handle /api/* [ contember_proxy e:1 KEY ]; contember_proxy /api/tenant f:1 KEY", "no request gets to f:1", "handle block"},
		{"intercept [ handle_response [ contember_proxy e:1 KEY; plugin_guard ] ]", "plugin handler plugin_guard", reorder},

		{"contember_proxy e:1 [ header_up X-Contember-Client-IP {client_ip} ]", "header_up changes X-Contember-Client-Ip after", "Remove"},
		{"contember_proxy e:1 [ header_up +x-forwarded-for {remote_host} ]", "header_up changes X-Forwarded-For after", "Remove"},
		{"contember_proxy e:1 [ header_up -X-Contember-* ]", "changes X-Contember-Client-Ip, X-Contember-Client-User-Agent", "Remove"},
		{"contember_proxy e:1 [ country_header X-Geo; header_up x-geo a b ]", "header_up changes X-Geo after", "Remove"},
		{"EDGE; reverse_proxy e:1 [ header_up Authorization " + BackendKey + " ]", "header_up changes Authorization after", "Remove"},
		{"EDGE; reverse_proxy e:1 [ trusted_proxies 203.0.113.0/24 ]", "trusted_proxies has no effect", "Move it into contember"},
		{"route [ EDGE; request_header User-Agent a; reverse_proxy e:1 ]", "request_header changes User-Agent after", "Remove"},

		{"contember_proxy e:1 KEY; respond /tenant 403", "refuses /tenant but not /tenant/", "Match both"},
		{"contember_proxy e:1 KEY; basic_auth /export [ u $2a$04$x ]", "checks /export but not /export/", "Match both"},
		{"contember_proxy e:1 KEY; forward_auth /tenant app:1 [ uri / ]", "checks /tenant but not /tenant/", "Match both"},
		{"route [ plugin_guard; plugin_guard /import; contember_proxy e:1 KEY ]", "checks /import but not /import/", "Match both"},
		{"contember_proxy e:1 KEY; @a path_regexp ^/system/; respond @a 403", "refuses /system/x but not /SYSTEM/X", "Match both"},
		{"handle_path /api/* [ contember_proxy e:1 KEY; @a path_regexp ^/export/?$; error @a 403 ]", "but not /api/EXPORT", "Match both"},
		{"handle /api/export [ abort ]; handle_path /api/* [ contember_proxy e:1 KEY ]", "but not /api/export/", "Match both"},
	} {
		eachServerShape(t, c.site, func(t *testing.T) { wantWarning(t, c.fault, c.remedy) })
	}
}

// Above the proxy, it would take the API down.
func TestARefusalWithNoMatcherIsNotSentAboveTheProxy(t *testing.T) {
	const proxy = "contember_proxy UPSTREAM KEY"
	for _, site := range []string{
		"handle [ " + proxy + " ]; REFUSAL",
		"handle [ " + proxy + " ]; handle [ REFUSAL ]",
		"route [ " + proxy + "; REFUSAL ]",
		"handle /t* [ route [ " + proxy + "; REFUSAL ] ]",
		"@post method POST; handle @post [ route [ " + proxy + "; REFUSAL ] ]",
		"handle /a [ route [ respond ok; REFUSAL ] ]; " + proxy,
	} {
		for refusal, name := range map[string]string{"abort": "abort", "respond 404": "a refusal with status 404", "error 410": "a refusal with status 410"} {
			eachServerShape(t, strings.Replace(site, "REFUSAL", refusal, 1), func(t *testing.T) {
				if wantWarning(t, name+" protects nothing", "Remove it"); strings.Contains(warnings()[0], "above") || strings.Contains(warnings()[0], " 403") {
					t.Error(warnings())
				}
			})
		}
		StartSite(t, layout(strings.Replace(site, "REFUSAL", "", 1))).SignIn()
		wantWarning(t)
	}

	// The other remedy leads to the usual one, which works.
	StartSite(t, layout("handle [ "+proxy+" ]; error /export* 403"))
	wantWarning(t, "Move it into the block that has the engine's proxy")
	e := StartSite(t, layout("handle [ error /export* 403; "+proxy+" ]"))
	e.SignIn()
	if wantWarning(t); e.Send(PublicPeer, "GET /export").Status != 403 {
		t.Error("the guard was skipped")
	}
}

func TestCorrectLayoutsLogNothing(t *testing.T) {
	for _, site := range []string{
		"EDGE; reverse_proxy e:1",
		"EDGE; reverse_proxy /tenant e:1; reverse_proxy /content/* e:1 f:1",
		"EDGE; reverse_proxy [ dynamic a e 1 ]",
		"EDGE; reverse_proxy /tenant e:1; file_server",
		nested("reverse_proxy f:1"),
		nested("contember_proxy e:1"),
		nested("contember_proxy f:1 KEY"), // the same key, from a variable
		nested("contember_proxy f:1 [ api_key " + BackendKey + " ]"),
		"contember; reverse_proxy /tenant e:1; reverse_proxy app:1; file_server",
		"contember /tenant KEY; reverse_proxy /tenant e:1; reverse_proxy /application/* app:1; reverse_proxy app:1",
		"contember /api/* KEY; reverse_proxy /api/tenant e:1; respond /api/other 404",
		"contember /tenant KEY; EDGE; reverse_proxy e:1",
		"@api path /tenant /content/*; contember @api KEY; reverse_proxy /tenant e:1; reverse_proxy /content/* e:1; file_server",
		"@api host api.example.com; contember @api KEY; respond /robots.txt 200; reverse_proxy @api e:1; reverse_proxy app:1",
		"handle_path /api/* [ EDGE; reverse_proxy e:1 ]; handle [ reverse_proxy app:1 ]",
		"handle /app/* [ reverse_proxy app:1 ]; handle /static/* [ file_server ]; EDGE; reverse_proxy e:1",
		"handle /health [ reverse_proxy e:1 ]; EDGE; reverse_proxy e:1",
		"route [ EDGE; @a method GET; handle @a [ reverse_proxy e:1 ]; handle [ reverse_proxy e:1 ] ]; file_server",
		"route [ contember; EDGE; reverse_proxy e:1 ]",
		"forward_auth app:1 [ uri / ]; basic_auth [ u $2a$04$x ]; EDGE; reverse_proxy e:1",
		"EDGE; reverse_proxy /app/* app:1 [ header_up -Authorization ]; reverse_proxy e:1",
		"EDGE; @a header User-Agent bot; error @a 403; reverse_proxy e:1",
		"EDGE; @a client_ip 192.0.2.0/24; respond @a 403; @b header X-Authorization x; respond @b 403; reverse_proxy e:1",
		"EDGE; @a `{header.User-Agent} == 'bot'`; respond @a 403; reverse_proxy e:1",
		"EDGE; reverse_proxy e:1; handle_errors [ file_server ]",
		"contember_proxy /tenant e:1 KEY; contember_proxy /content/* f:1 KEY; reverse_proxy app:1; file_server",
		"contember_proxy e:1 KEY; @a not header Authorization *; respond @a 401; respond /tenant* 403; respond /favicon.ico 404",
		"contember_proxy /api/* e:1 KEY; reverse_proxy /a* app:1",
		"plugin_guard /app/*; contember_proxy /api/* e:1 KEY; reverse_proxy app:1",
		"plugin_guard; handle /api/* [ contember_proxy e:1 KEY ]; reverse_proxy app:1",
		"route [ plugin_guard; contember_proxy /api/* e:1 KEY; respond 404 ]",
		"@a host a.example.com; @b host b.example.com; contember_proxy @a e:1 KEY; reverse_proxy @b app:1",
		"@a method POST; @b method GET HEAD; contember_proxy @a e:1 KEY; reverse_proxy @b app:1",
		"contember_proxy e:1 [ header_up Authorization x; header_up Host e; header_down User-Agent x ]; request_header -X-Forwarded-For",
		"contember_proxy /tenant* e:1 KEY; reverse_proxy app:1 [ header_up X-Forwarded-For x ]",
		"contember_proxy e:1 KEY; basic_auth /export* [ u $2a$04$x ]; @a path_regexp (?i)^/system/; respond @a 403",
		"contember_proxy e:1 KEY; basic_auth /export [ u $2a$04$x ]; basic_auth /export/ [ u $2a$04$x ]",
		"@api path_regexp ^/(tenant|content/); contember_proxy @api e:1 KEY; reverse_proxy app:1",
		"@api path_regexp ^/(tenant|content/); handle @api [ contember_proxy e:1 KEY ]; handle [ basic_auth [ u $2a$04$x ]; file_server ]",
		"uri /api/* strip_prefix /api; contember_proxy /api/* e:1 KEY; reverse_proxy app:1",
		"contember_proxy /tenant* cms:8080 KEY; reverse_proxy phoenix:4000",
		"handle_path /api/* [ contember_proxy cms:8080 KEY ]; handle /tenant* [ reverse_proxy contember-docs:1481 ]",
		"handle /app/* [ reverse_proxy phoenix:4000 ]; contember_proxy cms:8080 KEY",
		"contember_proxy /tenant* [ dynamic a e 1 ]; reverse_proxy [ dynamic a app 1 ]",
		"contember_proxy /tenant e:1 [ api_key " + BackendKey + "; @a status 500; handle_response @a [ reverse_proxy app:1 ]; handle_response [ respond 401 ] ]",
		"OUTSIDE; respond @out 403; handle_path /api/* [ contember_proxy e:1 KEY ]; reverse_proxy app:1",
		"OUTSIDE; handle @out [ abort ]; handle_path /api/* [ contember_proxy e:1 KEY ]; handle [ file_server ]",
		"handle_path /api/* [ OUTSIDE; respond @out 403; contember_proxy e:1 KEY ]; handle [ respond 404 ]",
		"handle /api/v1/* [ contember_proxy e:1 KEY ]; handle /api/* [ respond 404 ]; error 404",
		"handle /api/* [ contember_proxy e:1 KEY ]; @other not path /api/*; abort @other",
		"handle /api/* [ contember_proxy e:1 KEY ]; handle [ plugin_guard ]",
		"route [ contember_proxy /api/* e:1 KEY; request_body [ max_size 1MB ]; reverse_proxy app:1 ]",
		"request_body [ max_size 1MB ]; handle [ contember_proxy e:1 KEY ]",
		"@a header A 1; @b header B 1; contember_proxy @a e:1 KEY; contember_proxy @b f:1 KEY",
		"@a not path /tenant /content/*; respond @a 404; contember_proxy e:1 KEY",
		"handle_path /api/* [ respond /export* 403; @a path *.php /*/.git/*; abort @a; contember_proxy e:1 KEY ]",
		"handle /old/* [ rewrite * /new; respond /new 410 ]; contember_proxy e:1 KEY",
		"handle /files/* [ route [ file_server [ pass_thru ]; respond 404 ] ]; contember_proxy e:1 KEY",
		"handle /a/* [ invoke guard ]; invoke guard; contember_proxy e:1 KEY ]; &(guard) [ respond /export* 403",
		"contember_proxy e:1 [ handle_response [ error /gone 410; copy_response ] ]",
		"@a host other.example.com; respond @a 403; contember_proxy e:1 KEY",
		"@a path_regexp ^/a/x|/b/y; @b path_regexp ^/b/?y; handle /b* [ respond @a 403; respond @b 404 ]; contember_proxy e:1 KEY",
	} {
		eachServerShape(t, site, func(t *testing.T) { wantWarning(t) })
	}
}

// A proxy that overwrites Authorization counts as another app's, unless it writes the key there.
func TestALeftoverKeyDoesNotHideTheEnginesProxy(t *testing.T) {
	for _, value := range []string{"`" + backendKey + "`", "`Bearer {env.TEST_KEY}`"} {
		engine := Block(WithKey) + "reverse_proxy /tenant e:1 {\nheader_up Authorization " + value + "\n}\n"
		StartSite(t, engine+"reverse_proxy e:1")
		wantWarning(t, "header_up changes Authorization")
		StartSite(t, engine+"reverse_proxy app:1")
		LogLine(t, "the backend key goes to app:1 as well as e:1")
	}
	StartSite(t, layout("EDGE; reverse_proxy /app/* app:1 [ header_up Authorization `Bearer another` ]; reverse_proxy e:1"))
	wantWarning(t)
}

func TestLayoutInNamedRoutes(t *testing.T) {
	StartSite(t, layout("invoke edge; reverse_proxy e:1 ]; &(edge) [ EDGE"))
	wantWarning(t)
	StartSite(t, layout("invoke edge; reverse_proxy /tenant e:1; reverse_proxy app:1 ]; &(edge) [ EDGE"))
	wantWarning(t, "key goes to app:1")
}

func TestAProxyWithNoUpstreamsIsNamed(t *testing.T) {
	for _, site := range []string{"contember_proxy e:1 KEY", "EDGE; reverse_proxy e:1"} {
		NewEdge(t)
		adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(layout("[ log [ output test ] ]; :80 [ "+site+" ]")), nil)
		if err != nil {
			t.Fatal(err)
		}
		validateJSON(t, bytes.Replace(adapted, []byte(`{"dial":"e:1"}`), nil, 1))
		wantWarning(t, "has no upstreams", "the engine's address")
	}
}

func TestEachLoadAndValidateWarn(t *testing.T) {
	e := NewEdge(t)
	caddyfile := layout("http://api.example.com:PORT, http://api.example.com:1 [ bind 127.0.0.1; contember /tenant KEY; reverse_proxy e:1 ]")
	caddyfile = strings.Replace(caddyfile, ":1 {", ":"+strings.TrimPrefix(FreeAddr(t), "127.0.0.1:")+" {", 1)
	for range 2 {
		Logs.Reset()
		e.Load(caddyfile)
		wantWarning(t, "api.example.com: some requests")
	}

	Logs.Reset()
	validate(t, "{\nlog {\noutput test\n}\n}\n"+strings.Replace(caddyfile, "PORT", "2", 1))
	wantWarning(t, "api.example.com: some requests")
}

func TestAWarningNamesItsSitesScheme(t *testing.T) {
	const common = "[ log [ output test ]; local_certs ]; (common) [ contember_client; respond /export* 403 ]; "
	const secure = "api.example.com [ import common; contember_proxy e:1 KEY ]; "
	const faulty = " [ contember_proxy e:1 KEY; respond /tenant 403 ]"
	for sites, want := range map[string]string{
		secure + "http://api.example.com [ import common; redir https://{host}{uri} ]": `"http://api.example.com: a refusal with status 403 protects nothing`,
		"a.example.com, b.example.com:443" + faulty:                                    `"https://a.example.com, https://b.example.com: a guard`,
		"a.example.com:8443" + faulty:                                                  `"https://a.example.com: a guard`,
		"http://a.example.com, https://a.example.com" + faulty:                         `"http://a.example.com, https://a.example.com: a guard`,
	} {
		Logs.Reset()
		validate(t, layout(common+sites))
		wantWarning(t, want)
	}
}

func validate(t testing.TB, caddyfile string) {
	t.Helper()
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), nil)
	if err != nil {
		t.Fatal(err)
	}
	validateJSON(t, adapted)
}

func validateJSON(t testing.TB, text []byte) {
	t.Helper()
	var config caddy.Config
	if err := json.Unmarshal(text, &config); err != nil {
		t.Fatal(err)
	}
	if err := caddy.Validate(&config); err != nil {
		t.Fatal(err)
	}
}

func TestATangledSiteKeepsTheWarningsThatNeedNoSimulation(t *testing.T) {
	SetLogLevel(t, "INFO")
	var tangle string
	for i := range 40 {
		tangle += fmt.Sprintf("@m%d header X-%[1]d 1\nuri @m%[1]d strip_prefix /p\n", i)
	}
	edge := func(options string) string {
		return "contember_proxy /tenant* UPSTREAM {\n" + WithKey + options + "\n}\n"
	}
	for _, c := range [][]string{
		{"", edge("") + "respond /export* 403"},
		{"", clientBlock(frontEnds) + edge("country_from X-A")},
		{"log_credentials", edge(""), "log_credentials is on"},
		{"trusted_proxies static 0.0.0.0/0", edge(""), "trusts every address"},
		{"", edge("header_up X-Forwarded-For a"), "header_up changes X-Forwarded-For"},
		{"", edge("trusted_hops 1"), "apply only to trusted peers"},
		{"", clientBlock(frontEnds) + edge("trusted_hops 1"), "unused: trusted_hops"},
	} {
		e := NewEdge(t)
		e.Load(Config(c[0], tangle+c[1]))
		e.From(PublicPeer).WantHeader(headerAuthorization, backendKey)
		got := warnings()
		hasExactlyItsOwn := len(got) == 1+len(c[2:]) && hasWarned(c[2:])
		if WantNoSecret(t, strings.Join(got, "")); !hasExactlyItsOwn || !hasWarned([]string{notInFull, "layout: 127.0.0.1:"}) {
			t.Errorf("warned %q, want %q too", got, c[2:])
		}
	}
}

func TestNamedRoutesThatMultiplyStillLoad(t *testing.T) {
	site := "contember_proxy /tenant* UPSTREAM KEY; invoke /a r0"
	for i := range 40 {
		site += fmt.Sprintf(" ]; &(r%d) [ invoke /a r%d; invoke /b r%[2]d", i, i+1)
	}
	StartSite(t, layout(site+" ]; &(r40) [ respond ok")).SignIn()
	wantWarning(t, notInFull)
}

func TestAFaultInTheLayoutCheckStopsNoLoad(t *testing.T) {
	SetLogLevel(t, "INFO")
	e := NewEdge(t)
	e.EditJSON = func(config any) {
		for _, key := range []string{"apps", "http", "servers", "srv0"} {
			config = config.(map[string]any)[key]
		}
		server := config.(map[string]any)
		server["routes"] = append([]any{map[string]any{"handle": []any{map[string]any{"handler": "faulty_plugin"}}}}, server["routes"].([]any)...)
	}
	e.Load(Config("", Shortcut(WithKey)))
	e.From(PublicPeer).WantHeader(headerAuthorization, backendKey)
	wantWarning(t, "the layout check has failed")
}

func TestALargeSiteIsStillChecked(t *testing.T) {
	SetLogLevel(t, "INFO")
	for _, line := range largeSiteLines {
		StartSite(t, largeSite(line, 600)+layout("contember_proxy e:1 KEY; respond /tenant 403"))
		wantWarning(t, "refuses /tenant but not /tenant/")
	}
}

func TestLogCredentialsIsNamed(t *testing.T) {
	SetLogLevel(t, "INFO")
	e := NewEdge(t)
	e.Load(Config("log_credentials", Shortcut("")))
	wantWarning(t)
	e.Load(Config("log_credentials", layout("contember_proxy /tenant e:1 KEY; contember_proxy e:1 KEY")))
	wantWarning(t, "log_credentials is on", "remove")
}
