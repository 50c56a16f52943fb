package integration

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddy-contember/caddy-contember/internal/check"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const adminToken = OtherKey

// inBlog is a key's projects, with a role and the one value of its variable.
func inBlog(role, language string) string {
	return `"projects":[{"project":{"slug":"blog"},"memberships":[{"role":"` + role + `","variables":[{"name":"language","values":["` + language + `"]}]}]}]`
}

func listedKey(id, description, year, identity string) string {
	return fmt.Sprintf(`{"id":%q,"description":%q,"enabled":%t,"createdAt":"%s-01-02T03:04:05.678Z","lastUsedAt":null,"identity":{%s}}`,
		id, description, description != "retired", year, identity)
}

// The edge uses key-1, or key-3 if its key has no login role.
var listedKeys = `{"data":{"globalApiKeys":[` + strings.Join([]string{
	listedKey("key-0", "edge", "2020", `"id":"former","roles":["login"]`),
	listedKey("key-1", "edge", "2021", `"id":"global","roles":["login"],`+inBlog("public", "cs")),
	listedKey("key-2", "retired", "2020", `"id":"retired","roles":["login"]`),
	listedKey("key-4", "Superadmin", "2020", `"id":"root","roles":["super_admin"]`),
	listedKey("key-5", "edge", "2022", `"id":"next","roles":["login"]`),
	listedKey("key-6", "Login\u202e key", "2020", `"id":"app","roles":["login"]`),
	listedKey("key-7", "edge", "2020", `"id":"english","roles":["login"],`+inBlog("public", "en")),
	listedKey("key-8", "edge", "2020", `"id":"deploys","roles":[],`+inBlog("deployer", "cs")),
	listedKey("key-9", "edge", "2020", `"id":"hidden","roles":null`),
}, ",") + `],"projects":[{"apiKeys":[]},{"apiKeys":[` + listedKey("key-3", "blog edge", "2020", `"id":"in-blog","roles":[],`+inBlog("public", "cs")) + `]}]}}`

// fakeEngine answers the check's queries as an engine does. The suite under
// e2e runs the command against real ones.
type fakeEngine struct {
	unflagged, old, rateLimited, noLogin, refusesSignIn, losesEntry, adminIsSession bool
	roles, projectRole, edgeAddress, keys, typeReply                                string

	mu       sync.Mutex
	entry    map[string]any
	disabled []string
}

func (f *fakeEngine) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f.mu.Lock()
	defer f.mu.Unlock()
	body, _ := io.ReadAll(r.Body)
	asks := func(text string) bool { return strings.Contains(string(body), text) }
	refuse := func(status int, message string) {
		quoted, _ := json.Marshal(message)
		ReplyStatus(status, `{"errors":[{"message":`+string(quoted)+`}]}`)(w, r)
	}
	token := strings.TrimPrefix(r.Header.Get(headerAuthorization), "Bearer ")
	switch {
	case r.URL.Path != "/tenant":
		refuse(404, "Route not found")
	case token == "":
		refuse(401, "Authentication required")
	case token != BackendKey && token != adminToken:
		refuse(401, "Authorization failure: API key was not found: \x1b[2J"+token)
	case asks(": __typename") && f.typeReply != "":
		ReplyJSON(f.typeReply)(w, r)
	case asks(": __typename"):
		alias := regexp.MustCompile(`([A-Za-z_]\w*): __typename`).FindSubmatch(body)[1]
		ReplyJSON(`{"data":{"`+string(alias)+`":"Query"}}`)(w, r)
	case asks("disableApiKey") && token == adminToken:
		f.disabled = append(f.disabled, regexp.MustCompile(`key-\d`).FindString(string(body)))
		ReplyJSON(`{"data":{"result":{"ok":true}}}`)(w, r)
	case asks("globalApiKeys") && token == adminToken && !f.old:
		ReplyJSON(cmp.Or(f.keys, listedKeys))(w, r)
	case asks("globalApiKeys"):
		refuse(400, `Cannot query field "globalApiKeys" on type "Query".`)
	case asks("{ me ") && token == adminToken:
		ReplyJSON(fmt.Sprintf(`{"data":{"me":{"id":"root","sessions":[{"isCurrent":false},{"isCurrent":%t}]}}}`, f.adminIsSession))(w, r)
	case asks("{ me ") && f.noLogin:
		ReplyJSON(`{"data":{"me":{"id":"in-blog","roles":[]}}}`)(w, r)
	case asks("{ me "):
		ReplyJSON(`{"data":{"me":{"id":"global","roles":["login"`+f.roles+`],"projects":[{"project":{"slug":"blog"},"memberships":[{"role":"`+f.projectRole+`"}]}]}}}`)(w, r)
	case asks("authLog") && f.old:
		refuse(400, `Cannot query field "authLog" on type "Query".`)
	case asks("authLog") && token != adminToken, asks("signIn") && (f.noLogin || f.refusesSignIn):
		refuse(403, "You are not allowed")
	case asks("authLog") && (f.entry == nil || f.losesEntry):
		ReplyJSON(`{"data":{"authLog":{"entries":[]}}}`)(w, r)
	case asks("authLog"):
		entry, _ := json.Marshal(f.entry)
		ReplyJSON(`{"data":{"authLog":{"entries":[`+string(entry)+`]}}}`)(w, r)
	case f.rateLimited:
		ReplyJSON(`{"data":{"signIn":{"error":{"code":"RATE_LIMIT_EXCEEDED"}}}}`)(w, r)
	default:
		socketIP := cmp.Or(f.edgeAddress, "10.9.9.9")
		for _, hop := range slices.Backward(strings.Split(r.Header.Get(headerForwardedFor), ", ")) {
			if isInternal(socketIP) && hop != "" && !isInternal(hop) {
				socketIP = hop
			}
		}
		f.entry = map[string]any{"ipAddress": socketIP, "userAgent": r.UserAgent()}
		if !f.unflagged {
			f.entry = map[string]any{
				"ipAddress": r.Header.Get(headerClientIP), "userAgent": r.Header.Get(headerClientUserAgent),
				"metadata": map[string]any{"forwarderIp": socketIP, "forwarderUserAgent": r.UserAgent()},
			}
		}
		ReplyJSON(`{"data":{"signIn":{"error":{"code":"UNKNOWN_EMAIL"}}}}`)(w, r)
	}
}

func isInternal(address string) bool {
	addr := netip.MustParseAddr(address)
	return addr.IsPrivate() || addr.IsLoopback()
}

// run runs a subcommand of "caddy contember", and returns its standard error.
func run(ctx context.Context, stdout io.Writer, args ...string) (string, error) {
	return runWithInput(ctx, strings.NewReader(""), stdout, args...)
}

func runWithInput(ctx context.Context, stdin io.Reader, stdout io.Writer, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := &cobra.Command{SilenceErrors: true}
	caddycmd.Commands()["contember"].CobraFunc(cmd)
	cmd.SetIn(stdin)
	cmd.SetOut(stdout)
	cmd.SetErr(&stderr)
	cmd.SetArgs(args)
	err := cmd.ExecuteContext(ctx)
	return stderr.String(), err
}

func runCheck(args ...string) (string, error) {
	var out strings.Builder
	_, err := run(context.Background(), &out, append([]string{"check"}, args...)...)
	return out.String(), err
}

func TestCheck(t *testing.T) {
	t.Setenv("CONTEMBER_ADMIN_TOKEN", "Bearer "+adminToken+"\r\n")
	const trusting = WithKey + "trusted_proxies " + PublicPeer + "\n"
	good := Proxied(WithKey + "trust_private off")
	stock := func(headers string) string {
		return "reverse_proxy UPSTREAM {\nheader_up Authorization \"Bearer {env.TEST_KEY}\"\n" + headers + "\n}"
	}
	for name, c := range map[string]struct {
		site       string
		engine     *fakeEngine
		want, says string // every warning and failure; some of the text
	}{
		"good":                      {good, &fakeEngine{}, "", "PASS  addresses       the engine recorded " + PublicPeer},
		"trusted network":           {Proxied(trusting), &fakeEngine{}, "fail addresses, fail forwarded_for", "trust_private off"},
		"forwarder off":             {Proxied(trusting + "forwarder off"), &fakeEngine{}, "fail addresses, fail forwarded_for", "SKIP  edge_address"},
		"flagged, forwarder off":    {Shortcut(WithKey + "forwarder off"), &fakeEngine{edgeAddress: "127.0.0.1"}, "", "SKIP  edge_address"},
		"unflagged":                 {good, &fakeEngine{unflagged: true}, "fail flag, fail user_agent, fail addresses", "lacks trustForwardedClientInfo"},
		"unflagged, forwarder off":  {Shortcut(WithKey + "forwarder off"), &fakeEngine{unflagged: true}, "warn flag", "stays unproven"},
		"a global key":              {good, &fakeEngine{}, "", `uses the key key-1, "edge"`},
		"a project's key":           {good, &fakeEngine{noLogin: true}, "warn audit_entry", `uses the key key-3, "blog edge"`},
		"an unlisted key":           {good, &fakeEngine{keys: `{"data":{}}`}, "warn key", "none of its permanent keys"},
		"no list of keys":           {good, &fakeEngine{keys: `{"errors":[{"message":"no"}]}`}, "warn key", "does not list its keys"},
		"a few roles":               {good, &fakeEngine{projectRole: "public"}, "", "its roles: login, public in blog\n"},
		"many roles":                {good, &fakeEngine{roles: strings.Repeat(`,"r"`, 500)}, "", "its roles: login, r, r, r, r, and 497 more\n"},
		"sign-in refused":           {good, &fakeEngine{refusesSignIn: true}, "fail audit_entry", "refuses the sign-in"},
		"public IPv4 edge":          {good, &fakeEngine{edgeAddress: "::ffff:203.0.113.7"}, "warn edge_address", "PROXIES=::ffff:203.0.113.7\n"},
		"public IPv6 edge":          {good, &fakeEngine{edgeAddress: "2001:db8::7"}, "warn edge_address", "PROXIES=2001:db8::7\n"},
		"edge on the engine's host": {good, &fakeEngine{edgeAddress: "127.0.0.1"}, "", "trusts by itself"},
		"private mapped edge":       {good, &fakeEngine{edgeAddress: "::ffff:10.0.0.7"}, "", "trusts by itself"},
		"public edge, no flag": {
			Shortcut(WithKey + "forwarder off"), &fakeEngine{unflagged: true, edgeAddress: "::ffff:203.0.113.7"},
			"warn flag, fail addresses, warn edge_address", "PROXIES=::ffff:203.0.113.7\n",
		},
		"sealed":                  {good, &fakeEngine{}, "", "trusts by itself\nPASS  sealing "},
		"sealed on an old engine": {good, &fakeEngine{old: true}, "fail version", "PASS  sealing "},
		"sessions plain":          {Shortcut(WithKey + "sessions plain"), &fakeEngine{}, "fail sealing", "--allow sealing fits only if the edge has 'sessions plain'"},
		"another's reply":         {good, &fakeEngine{typeReply: `{"data":{"me":1}}`}, "warn sealing", "not proven"},
		"a withheld reply":        {good, &fakeEngine{typeReply: `{"data":`}, "warn sealing", "withheld"},

		"global admin":   {good, &fakeEngine{roles: `,"super_admin"`}, "fail roles", "super_admin"},
		"project admin":  {good, &fakeEngine{projectRole: "admin"}, "fail roles", "admin in blog"},
		"old engine":     {good, &fakeEngine{old: true}, "fail version", "older than 2.2"},
		"wrong key":      {Proxied("api_key wrong"), &fakeEngine{}, "fail key", "was not found"},
		"no key":         {Proxied(""), &fakeEngine{}, "fail key", "adds no backend key"},
		"no login role":  {good, &fakeEngine{noLogin: true}, "warn audit_entry", "do not widen it"},
		"rate limited":   {good, &fakeEngine{rateLimited: true}, "fail audit_entry", "rate limited"},
		"a shared limit": {good, &fakeEngine{rateLimited: true}, "fail audit_entry", "takes a proxy in front for the client (see trusted_proxies, client_ip_header and trusted_hops), or the key lacks"},
		"another engine": {good, &fakeEngine{losesEntry: true}, "fail audit_entry", "engine behind --edge"},
		"not an edge":    {"respond hello", &fakeEngine{}, "fail edge", "not as a Tenant API"},
		"no stripping":   {stock(""), &fakeEngine{}, "fail forged_headers, fail user_agent, fail addresses, warn edge_address, fail sealing", "forged X-Contember-Client-"},
		"no address":     {Block(WithKey) + stock("header_up -X-Contember-Client-IP"), &fakeEngine{}, "fail addresses", "recorded no address"},
		"forged forwarder": {
			stock("header_up X-Contember-Client-IP {remote_host}\nheader_up X-Contember-Client-User-Agent {header.User-Agent}\n" +
				"header_up X-Forwarded-For {header.X-Forwarded-For}"), &fakeEngine{}, "fail forged_headers, fail sealing", "as the forwarder",
		},
	} {
		t.Run(name, func(t *testing.T) {
			e := StartSite(t, c.site)
			e.AnswerWith(c.engine.ServeHTTP)
			outside := httptest.NewServer(proxyTo(e, PublicPeer, passesOn))
			defer outside.Close()
			args := []string{"--edge", outside.URL + "/", "--engine", e.Upstream.URL + "/tenant", "--client-ip", PublicPeer}
			text, _ := runCheck(args...)
			if !strings.Contains(text, c.says) || strings.Contains(text, "\x1b") {
				t.Errorf("want %q in:\n%s", c.says, text)
			}
			out, err := runCheck(append(args, "--json")...)
			WantNoSecret(t, text+out)
			var report check.Report
			if err := json.Unmarshal([]byte(out), &report); err != nil {
				t.Fatal(err)
			}
			if name == "good" && (report.ClientIP != PublicPeer || report.ForwarderIP != "10.9.9.9") {
				t.Errorf("got the client %q and the forwarder %q", report.ClientIP, report.ForwarderIP)
			}
			var got []string
			for _, result := range report.Checks {
				if result.Status == check.Warn || result.Status == check.Fail {
					got = append(got, string(result.Status)+" "+result.Name)
					if result.Remedy == "" {
						t.Errorf("%s has no remedy", result.Name)
					}
				}
			}
			restsOnForgery := regexp.MustCompile(`PASS .*192\.0\.2\.`).MatchString(text) ||
				strings.HasPrefix(report.ClientIP, "192.0.2.") && regexp.MustCompile("PASS  (forged_headers|forwarded_for)").MatchString(text)
			if restsOnForgery {
				t.Errorf("a line has passed with a forged address:\n%s", text)
			}
			if ok := !strings.Contains(c.want, "fail"); strings.Join(got, ", ") != c.want || report.OK != ok || (err == nil) != ok {
				t.Errorf("got %q, ok %t, %v; want %q", got, report.OK, err, c.want)
			}
		})
	}
}

func TestCheckGuardsTheAdminToken(t *testing.T) {
	t.Setenv("CONTEMBER_ADMIN_TOKEN", adminToken)
	elsewhere := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/tenant" || r.Header[headerAuthorization] != nil {
			t.Errorf("%s got %q", r.URL, r.Header[headerAuthorization])
		}
	}))
	defer elsewhere.Close()
	for says, handler := range map[string]http.HandlerFunc{
		"redirects are not followed": http.RedirectHandler(elsewhere.URL+"/redirected", http.StatusTemporaryRedirect).ServeHTTP,
		"[redacted]":                 ReplyStatus(401, `{"errors":[{"message":"not `+adminToken+`"}]}`),
		"Timeout exceeded": func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			<-r.Context().Done()
		},
	} {
		engine := httptest.NewServer(handler)
		timeout := map[bool]string{true: "50ms", false: "1m"}[says == "Timeout exceeded"]
		out, err := runCheck("--edge", elsewhere.URL, "--engine", engine.URL, "--timeout", timeout)
		engine.Close()
		if WantNoSecret(t, out); err == nil || !strings.Contains(out, says) {
			t.Errorf("want %q in:\n%s", says, out)
		}
	}
}

func TestCheckUsage(t *testing.T) {
	const urls = "--edge http://127.0.0.1:1 --engine http://127.0.0.1:2"
	for _, c := range []struct{ args, token, want string }{
		{"--engine http://127.0.0.1:2", adminToken, "--edge is required"},
		{"--edge http://127.0.0.1:1 --engine 127.0.0.1:2", adminToken, "--engine must be a URL"},
		{"--edge http://u:" + SecretA + "@127.0.0.1:1 --engine http://127.0.0.1:2", adminToken, "--edge must have no user"},
		{"--edge http://127.0.0.1:1 --engine http://127.0.0.1:1/", adminToken, "are the same"},
		{urls + " --timeout 0", adminToken, "--timeout"},
		{urls + " --client-ip=", adminToken, "--client-ip takes the one IP address"},
		{urls + " --client-ip 198.51.100.0/24", adminToken, `not "198.51.100.0/24"`},
		{urls + " --client-ip 198.51.100.5,2001:db8::5", adminToken, "--client-ip takes"},
		{urls + " --client-ip example.com", adminToken, "--client-ip takes"},
		{urls + " --client-ip " + BackendKey, adminToken, "looks like a secret"},
		{urls + " --client-ip 192.0.2.77", adminToken, "an address that check forges"},
		{urls + " --forge=", adminToken, "--forge needs the name"},
		{urls + " --forge X-Client:", adminToken, `--forge: "X-Client:" is not a header name`},
		{urls + " --forge host", adminToken, "has another use"},
		{urls + largeSite(" --forge X-N", 200), adminToken, "too many"},
		{urls + " --allow flag", adminToken, `--allow takes forwarded_for or sealing, not "flag"`},
		{urls + " --allow sealing --allow addresses", adminToken, `not "addresses"`},
		{urls + " --allow sealing,forwarded_for", adminToken, "give it twice"},
		{urls + " --allow=", adminToken, "--allow takes"},
		{urls + " --allow " + BackendKey, adminToken, "looks like a secret"},
		{urls, "", "set CONTEMBER_ADMIN_TOKEN"},
		{urls, adminToken + "!", "CONTEMBER_ADMIN_TOKEN must"},
	} {
		t.Setenv("CONTEMBER_ADMIN_TOKEN", c.token)
		_, err := runCheck(strings.Fields(c.args)...)
		if WantNoSecret(t, fmt.Sprint(err)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s gave %v, want %q", c.args, err, c.want)
		}
	}
	if help, _ := runCheck("--help"); !strings.Contains(help, "leaves one entry in the audit log") {
		t.Errorf("help: %s", help)
	}
}

func TestCheckGivesEachFailureItsRemedy(t *testing.T) {
	t.Setenv("CONTEMBER_ADMIN_TOKEN", adminToken)
	untrusted := httptest.NewUnstartedServer(nil)
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	e := StartSite(t, `handle_path /down/* {
			contember_proxy `+DeadAddr+`
		}
		redir /moved/* /
		respond /guarded/* 403
		abort /broken/*
		respond /app/* "<html>"
		contember_proxy UPSTREAM`)
	e.AnswerWith(new(fakeEngine).ServeHTTP)
	for edge, want := range map[string]string{
		untrusted.URL:                    "caddy trust",
		"https://" + e.Addr:              "Start --edge with http://",
		"http://" + DeadAddr:             "Nothing accepts connections",
		"http://" + e.Addr + "/down":     "engine behind it is down",
		"http://" + e.Addr + "/moved":    "URL that it redirects to",
		"http://" + e.Addr + "/guarded":  "A guard in front",
		"http://" + e.Addr + "/broken":   "connection broke",
		"http://" + e.Addr + "/app":      "path prefix to --edge",
		"http://" + e.Addr + "/no/route": "path prefix to --edge",
	} {
		if out, err := runCheck("--edge", edge, "--engine", e.Upstream.URL); err == nil || !strings.Contains(out, want) {
			t.Errorf("%s: want %q in:\n%s", edge, want, out)
		}
	}
	if out, _ := runCheck("--edge", "http://"+e.Addr, "--engine", "http://"+DeadAddr); !strings.Contains(out, "host and port in --engine") {
		t.Error(out)
	}
}

func TestCheckNamesAHostThatAProxyHasNotPassedOn(t *testing.T) {
	t.Setenv("CONTEMBER_ADMIN_TOKEN", adminToken)
	e := NewEdge(t)
	e.Load(strings.Replace(Config("", Shortcut(WithKey)), "http://:", "http://api.example.com:", 1))
	front := httptest.NewServer(proxyTo(e, balancer, passesOn))
	defer front.Close()
	out, err := runCheck("--edge", front.URL, "--engine", e.Upstream.URL)
	if err == nil || !regexp.MustCompile("^FAIL  edge .*\n.*empty 200 .*pass Host on").MatchString(out) {
		t.Errorf("got %v and:\n%s", err, out)
	}
}

func TestAMistypedSubcommandFails(t *testing.T) {
	for _, args := range [][]string{{"chek"}, {"create_key", "--engine", "http://a", "--login"}, {BackendKey}} {
		_, err := run(t.Context(), io.Discard, args...)
		if WantNoSecret(t, fmt.Sprint(err)); !strings.Contains(fmt.Sprint(err), "use create-key, check, disable-key or version") {
			t.Errorf("%q gave %v", args, err)
		}
	}
	var help strings.Builder
	if _, err := run(t.Context(), &help, []string{}...); err != nil || !strings.Contains(help.String(), "disable-key") {
		t.Errorf("no subcommand gave %v and %s", err, &help)
	}
}

func TestAnInternalErrorOfTheEngineIsToldAsSuch(t *testing.T) {
	t.Setenv("CONTEMBER_ADMIN_TOKEN", adminToken)
	e := StartSite(t, Shortcut(WithKey))
	edge := "--edge=http://" + e.Addr
	for _, status := range []int{200, 500} {
		for command, queries := range map[string][]string{
			"check " + edge:                  {"{ me ", "hasMore", "globalApiKeys", "signIn", "personInputIdentifier"},
			"create-key --login":             {"createGlobalApiKey"},
			"create-key --like key-1":        {"globalApiKeys"},
			"create-key --project blog:a":    {"projectBySlug"},
			"disable-key " + edge + " key-0": {"globalApiKeys", "isCurrent", "{ me { id } }", "disableApiKey"},
		} {
			for _, query := range queries {
				engine := new(fakeEngine)
				e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
					body, _ := io.ReadAll(r.Body)
					if r.Body = io.NopCloser(strings.NewReader(string(body))); strings.Contains(string(body), query) {
						ReplyStatus(status, `{"errors":[{"message":"Internal server error"}],"data":null}`)(w, r)
					} else {
						engine.ServeHTTP(w, r)
					}
				})
				var out strings.Builder
				_, err := run(t.Context(), &out, append(strings.Fields(command), "--engine", e.Upstream.URL)...)
				said := fmt.Sprint(&out, err)
				if !strings.Contains(said, fmt.Sprintf(`"Internal server error" (HTTP %d)`, status)) || !strings.Contains(said, "Its log has the cause") ||
					regexp.MustCompile("super_admin|Tenant API|refuses").MatchString(said) {
					t.Errorf("%s, when %s fails, said: %s", command, query, said)
				}
			}
		}
	}
}
