package contember

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"
)

// startExample runs an example on loopback, with only its addresses replaced.
func startExample(t *testing.T, path string, replace ...string) *edge {
	t.Helper()
	t.Setenv("CONTEMBER_API_KEY", backendKey)
	text := regexp.MustCompile(`(?m)^\S+\.example\.com \{$`).ReplaceAllString(readFile(t, path), "http://:PORT {")
	text = strings.NewReplacer(append(replace, "engine:4000", "UPSTREAM")...).Replace(text)
	e := newEdge(t)
	e.load("{\ndefault_bind 127.0.0.1\nservers {\n" + proxyProtocol + "}\n}\n" + text)
	return e
}

func TestExamplesAdaptWithoutWarnings(t *testing.T) {
	paths, _ := filepath.Glob("examples/*/Caddyfile")
	if len(paths) != 5 {
		t.Errorf("each example needs a test here: %v", paths)
	}
	for _, path := range append(paths, "Caddyfile.example") {
		adapted, warnings, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(readFile(t, path)), nil)
		if err != nil || len(warnings) > 0 {
			t.Errorf("%s: %v %v", path, warnings, err)
		}
		if path == "Caddyfile.example" {
			wantSameJSON(t, string(adapted), readFile(t, "caddy.json.example"))
		}
	}
}

func TestProductionExample(t *testing.T) {
	x := startExample(t, "Caddyfile.example").from("172.17.0.1", "X-Forwarded-For: "+forgedIP)
	x.wantHeader(headerClientIP, "172.17.0.1")
	x.wantHeader(headerAuthorization, "Bearer "+backendKey)
}

func TestLoadBalancerExample(t *testing.T) {
	e := startExample(t, "examples/load-balancer/Caddyfile")
	e.from("10.0.1.7", "X-Forwarded-For: "+forgedIP+", "+publicPeer).wantHeader(headerClientIP, publicPeer)
	e.from("10.0.2.7", "X-Forwarded-For: "+forgedIP).wantHeader(headerClientIP, "10.0.2.7")
}

func TestCDNExample(t *testing.T) {
	t.Setenv("CDN_RANGES", "203.0.113.0/24 2001:db8::/32")
	e := startExample(t, "examples/cdn/Caddyfile")
	headers := []string{"CF-Connecting-IP: 198.18.0.1", "CF-IPCountry: CZ"}
	x := e.from("203.0.113.9", headers...)
	x.wantHeader(headerClientIP, "198.18.0.1")
	x.wantHeader(headerCountry, "CZ")
	x = e.from(publicPeer, headers...)
	x.wantHeader(headerClientIP, publicPeer)
	x.wantHeader(headerCountry)
}

func TestPathPrefixExample(t *testing.T) {
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, "app got ["+r.Header.Get(headerAuthorization)+"]")
	}))
	defer app.Close()
	e := startExample(t, "examples/path-prefix/Caddyfile", "app:3000", app.Listener.Addr().String())
	e.answerWith(replyJSON(signInReply))
	x := e.send(publicPeer, "POST /contember/tenant")
	x.wantHeader(headerAuthorization, "Bearer "+backendKey)
	x.wantSealed(signInReply)
	for _, path := range []string{"/", "/tenant", "/contemberx", "/contember/../app", "/contember/%2e%2e/app"} {
		e.send(publicPeer, "GET "+path).wantBody("app got []")
	}
}

func TestAdminExample(t *testing.T) {
	t.Setenv("CONTEMBER_SESSION_SECRET", secretA)
	root := t.TempDir()
	for _, name := range []string{"index.html", "app/index.html", "assets/app.js"} {
		writeFile(t, filepath.Join(root, name), name)
	}
	e := startExample(t, "examples/admin/Caddyfile", "/srv/admin", root)
	for path, file := range map[string]string{
		"/": "index.html", "/reset": "index.html", "/app": "app/index.html", "/app/": "app/index.html",
		"/app/posts": "app/index.html", "/assets/app.js": "assets/app.js",
	} {
		e.send(publicPeer, "GET "+path).wantBody(file)
	}
	e.answerWith(replyJSON(signInReply))
	cookie := e.send(publicPeer, "POST /_api/tenant", tokenPath).wantCookie(plainCookie)
	e.send(publicPeer, "POST /_api/content/a/live", wantSession, cookie).wantHeader(headerAuthorization, "Bearer "+rawToken)
}

func TestDemoAnswersAsTheReadmeShows(t *testing.T) {
	_, session, _ := strings.Cut(readFile(t, "README.md"), "$ curl ")
	session, _, _ = strings.Cut(session, "```")
	command, output, _ := strings.Cut(session, "'\n")
	var headers []string
	for _, match := range regexp.MustCompile(`-H '([^']+)`).FindAllStringSubmatch(command, -1) {
		headers = append(headers, match[1])
	}
	_, standIn, _ := net.SplitHostPort(freeAddr(t))
	e := newEdge(t)
	e.load(strings.NewReplacer("8080", "PORT", "8081", standIn).Replace(readFile(t, "examples/demo/Caddyfile")))
	e.do(http.DefaultClient, "GET", "http://"+e.addr+"/tenant", headers...).wantBody(output)
}
