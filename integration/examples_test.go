package integration

import (
	"net"
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// startExample runs an example on loopback, with only its addresses and file names replaced.
func startExample(t *testing.T, path string, replace ...string) *Edge {
	t.Helper()
	e := loadExample(t, path, replace...)
	wantWarning(t)
	return e
}

// loadExample is startExample for one that may warn.
func loadExample(t *testing.T, path string, replace ...string) *Edge {
	t.Helper()
	t.Setenv("CONTEMBER_API_KEY", BackendKey)
	for name, secret := range map[string]string{"contember.key": BackendKey, "session.secret": SecretA} {
		replace = append(replace, name, WriteFile(t, filepath.Join(t.TempDir(), name), secret+"\n"))
	}
	text := regexp.MustCompile(`(?m)^\S+\.example\.com \{$`).ReplaceAllString(ReadFile(t, "../"+path), "http://:PORT {")
	text = strings.NewReplacer(append(replace, "engine:4000", "UPSTREAM")...).Replace(text)
	e := NewEdge(t)
	if !strings.Contains(text, "\n{\n") {
		text = "\n{\n}\n" + text
	}
	e.Load(strings.Replace(text, "\n{\n", "\n{\ndefault_bind 127.0.0.1\nservers {\n"+ProxyProtocol+"}\n", 1))
	return e
}

func TestExamplesAdaptWithoutWarnings(t *testing.T) {
	t.Setenv("API_HOST", "api.example.com")
	paths, _ := filepath.Glob("../examples/*/Caddyfile")
	if len(paths) != 8 {
		t.Errorf("each example needs a test here: %v", paths)
	}
	for _, path := range append(paths, "../Caddyfile.example") {
		adapted, warnings, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(ReadFile(t, path)), nil)
		if err != nil || len(warnings) > 0 {
			t.Errorf("%s: %v %v", path, warnings, err)
		}
		if path == "../Caddyfile.example" {
			WantSameJSON(t, string(adapted), ReadFile(t, "../caddy.json.example"))
		}
	}
}

func TestProductionExample(t *testing.T) {
	x := startExample(t, "Caddyfile.example").From("172.17.0.1", "X-Forwarded-For: "+ForgedIP)
	x.WantHeader(headerClientIP, "172.17.0.1")
	x.WantHeader(headerAuthorization, "Bearer "+BackendKey)
}

func TestLoadBalancerExample(t *testing.T) {
	e := startExample(t, "examples/load-balancer/Caddyfile")
	e.From("10.0.1.7", "X-Forwarded-For: "+ForgedIP+", "+PublicPeer).WantHeader(headerClientIP, PublicPeer)
	e.From("10.0.2.7", "X-Forwarded-For: "+ForgedIP).WantHeader(headerClientIP, "10.0.2.7")
}

func TestCDNExample(t *testing.T) {
	t.Setenv("CDN_RANGES", "203.0.113.0/24 2001:db8::/32")
	e := startExample(t, "examples/cdn/Caddyfile")
	headers := []string{"CF-Connecting-IP: 198.18.0.1", "CF-IPCountry: CZ"}
	x := e.From("203.0.113.9", headers...)
	x.WantHeader(headerClientIP, "198.18.0.1")
	x.WantHeader(headerCountry, "CZ")
	x = e.From(PublicPeer, headers...)
	x.WantHeader(headerClientIP, PublicPeer)
	x.WantHeader(headerCountry)
}

func TestCDNAccountExample(t *testing.T) {
	t.Setenv("CDN_RANGES", "203.0.113.0/24")
	for _, secret := range []string{"no file", "", SecretA} {
		file := filepath.Join(t.TempDir(), "origin.secret")
		if secret != "no file" {
			WriteFile(t, file, secret+"\n")
		}
		e := startExample(t, "examples/cdn-account/Caddyfile", "origin.secret", file)
		for _, sent := range []string{"X-Other: 1", "X-Origin-Secret: ", "X-Origin-Secret: " + SecretB, "X-Origin-Secret: {file." + file + "}", "X-Origin-Secret: {http.vars.origin_secret}"} {
			if x := e.From("203.0.113.9", sent); x.Status != 403 || x.Upstream != nil {
				t.Errorf("%q got %d", sent, x.Status)
			}
		}
		if secret == SecretA {
			x := e.From("203.0.113.9", "X-Origin-Secret: "+secret, "CF-Connecting-IP: "+PublicPeer)
			x.WantHeader(headerClientIP, PublicPeer)
			x.WantHeader("X-Origin-Secret")
		}
	}
}

func TestBackendExample(t *testing.T) {
	e := startExample(t, "examples/backend/Caddyfile", "contember_proxy", "metrics /metrics\ncontember_proxy")
	forged := func() float64 { return scrape(e)["forged_headers_total"] }
	before := forged()
	headers := []string{"X-Contember-Client-IP: 198.18.0.1", "X-Contember-Client-User-Agent: " + strings.Repeat("u", 600), "User-Agent: own"}
	x := e.From("10.0.2.7", headers...)
	x.WantHeader(headerClientIP, "198.18.0.1")
	x.WantHeader(headerClientUserAgent, strings.Repeat("u", 512))
	x.WantHeader(headerAuthorization, backendKey)
	fromBackend := forged() - before
	x = e.From(PublicPeer, headers...)
	x.WantHeader(headerClientIP, PublicPeer)
	x.WantHeader(headerClientUserAgent, "own")
	if all := forged() - before; fromBackend != 0 || all != 2 {
		t.Errorf("%v headers counted as forged, %v of them the backend's", all, fromBackend)
	}
}

func TestComposeExample(t *testing.T) {
	t.Setenv("CONTEMBER_LOGIN_TOKEN", OtherKey)
	secrets := t.TempDir()
	WriteFile(t, filepath.Join(secrets, "contember_key"), BackendKey+"\n")
	WriteFile(t, filepath.Join(secrets, "session_secret"), SecretA+"\n")
	_, healthPort, _ := net.SplitHostPort(FreeAddr(t))
	e := startExample(t, "examples/compose/Caddyfile",
		"{$API_HOST}", "http://:PORT", "contember-engine:4000", "UPSTREAM", "/run/secrets", secrets, "8080", healthPort)
	x := e.From("172.18.0.1", "X-Forwarded-For: "+ForgedIP, "Authorization: Bearer "+OtherKey)
	x.WantHeader(headerClientIP, "172.18.0.1")
	x.WantHeader(headerAuthorization, backendKey)
	if x := e.Do(http.DefaultClient, "POST", "http://127.0.0.1:"+healthPort+"/tenant"); x.Upstream != nil {
		t.Error("the health check's port leads to the API")
	}
}

func TestPathPrefixExample(t *testing.T) {
	e := startExample(t, "examples/path-prefix/Caddyfile", "app:3000", StartApp(t))
	e.AnswerWith(ReplyJSON(SignInReply))
	x := e.Send(PublicPeer, "POST /contember/tenant")
	x.WantHeader(headerAuthorization, "Bearer "+BackendKey)
	x.WantSealed(SignInReply)
	for _, path := range []string{"/", "/tenant", "/contemberx", "/contember/../app", "/contember/%2e%2e/app"} {
		e.Send(PublicPeer, "GET "+path).WantBody("app got []")
	}
}

func TestTheManualsAllowlistHoldsInTheExamplesWithBlocks(t *testing.T) {
	manual := ReadFile(t, "../docs/configuration.md")
	client := regexp.MustCompile(`(?s)\tcontember_client \{.*?\}\n`).FindString(manual)
	guard := regexp.MustCompile(`@outside .*\n.*403\n`).FindString(manual)
	for example, prefix := range map[string]string{"path-prefix": "/contember", "admin": "/_api"} {
		path, block := "examples/"+example+"/Caddyfile", "\thandle_path "+prefix+"/* {\n"
		e := startExample(t, path, block, client+block+guard)
		e.Send(balancer, "POST "+prefix+"/tenant", "X-Forwarded-For: "+PublicPeer).WantHeader(headerClientIP, PublicPeer)
		wantRefusal(e.Send(balancer, "POST "+prefix+"/tenant", "X-Forwarded-For: "+PublicPeer+", "+ForgedIP), http.StatusForbidden)

		loadExample(t, path, block, client+guard+block)
		wantWarning(t, "protects nothing")
	}
}

func TestAdminExample(t *testing.T) {
	root := t.TempDir()
	for _, name := range []string{"index.html", "app/index.html", "assets/app.js"} {
		WriteFile(t, filepath.Join(root, name), name)
	}
	e := startExample(t, "examples/admin/Caddyfile", "/srv/admin", root)
	for path, file := range map[string]string{
		"/": "index.html", "/reset": "index.html", "/app": "app/index.html", "/app/": "app/index.html",
		"/app/posts": "app/index.html", "/app/v1.0/posts": "app/index.html", "/application": "index.html", "/assets/app.js": "assets/app.js",
	} {
		x := e.Send(PublicPeer, "GET "+path)
		x.WantBody(file)
		if got := x.Header.Get("Cache-Control"); (got == "no-cache") != strings.HasSuffix(file, ".html") || got == "" {
			t.Errorf("%s has Cache-Control: %q", path, got)
		}
	}
	for _, path := range []string{"/assets/old.js", "/assets/old", "/favicon.png", "/app/logo.svg"} {
		if x := e.Send(PublicPeer, "GET "+path); x.Status != 404 || strings.Contains(x.Header.Get("Cache-Control"), "max-age") {
			t.Errorf("the missing %s got %d %v", path, x.Status, x.Header)
		}
	}
	// The CLI must not take a page for the success of deploy --admin.
	if x := e.Send(PublicPeer, "POST /_deploy"); x.Status != 405 {
		t.Errorf("/_deploy got %d", x.Status)
	}
	e.AnswerWith(ReplyJSON(SignInReply))
	cookie := e.Send(PublicPeer, "POST /_api/tenant", tokenPath).WantCookie(plainCookie)
	e.Send(PublicPeer, "POST /_api/content/a/live", wantSession, cookie).WantHeader(headerAuthorization, "Bearer "+RawToken)
}

func TestDemoAnswersAsTheReadmeShows(t *testing.T) {
	_, session, _ := strings.Cut(ReadFile(t, "../README.md"), "$ curl ")
	session, _, _ = strings.Cut(session, "```")
	command, output, _ := strings.Cut(session, "'\n")
	var headers []string
	for _, match := range regexp.MustCompile(`-H '([^']+)`).FindAllStringSubmatch(command, -1) {
		headers = append(headers, match[1])
	}
	_, standIn, _ := net.SplitHostPort(FreeAddr(t))
	e := NewEdge(t)
	e.Load(strings.NewReplacer("8080", "PORT", "8081", standIn).Replace(ReadFile(t, "../examples/demo/Caddyfile")))
	wantWarning(t)
	e.Do(http.DefaultClient, "GET", "http://"+e.Addr+"/tenant", headers...).WantBody(output)
}
