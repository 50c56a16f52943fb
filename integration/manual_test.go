package integration

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// asCaddyfile completes a fragment from the manual, and makes it log to Logs.
func asCaddyfile(block string) string {
	const edge = "contember_proxy engine:4000 {\napi_key {file.contember.key}\n%s}\n"
	var globals, sites string
	switch first := strings.Fields(block)[0]; first {
	case "api.example.com":
		return "{\nlog {\noutput test\n}\n}\n" + block
	case "http://:9180":
		return asCaddyfile(fmt.Sprintf(edge, "")) + block
	case "{": // plugin_guard stands in for the firewall
		globals, sites, _ = strings.Cut(strings.ReplaceAll(block[1:], "coraza_waf", "plugin_guard"), "\n}\n")
		if !strings.Contains(globals, "plugin_guard") {
			block = fmt.Sprintf(edge, "")
			break
		}
		block = clientBlock(frontEnds) + "plugin_guard\n" + fmt.Sprintf(edge, "")
	case "session_secret", "public_tokens":
		block = fmt.Sprintf(edge, block)
	case "contember", "contember_proxy":
	default:
		block += fmt.Sprintf(edge, "")
	}
	return "{\nlog {\noutput test\n}\n" + globals + "\n}\napi.example.com {\n" + block + "}\n" + sites
}

// manualsBlock returns the first Caddyfile under a heading.
func manualsBlock(t *testing.T, page, heading string) string {
	_, section, _ := strings.Cut(ReadFile(t, "../docs/"+page), heading+"\n")
	_, block, _ := strings.Cut(section, "```caddyfile\n")
	block, _, found := strings.Cut(block, "```")
	if !found {
		t.Fatalf("%s has no Caddyfile under %s", page, heading)
	}
	return block
}

func TestEveryCaddyfileInTheManualLoadsQuietly(t *testing.T) {
	pages, _ := filepath.Glob("../docs/*.md")
	var blocks []string
	for _, page := range append(pages, "../README.md") {
		for _, match := range regexp.MustCompile("(?s)```caddyfile\n(.*?) *```").FindAllStringSubmatch(ReadFile(t, page), -1) {
			if !strings.Contains(match[1], "[<matcher>]") { // which shows the syntax
				blocks = append(blocks, match[1])
			}
		}
	}
	if len(blocks) < 15 {
		t.Errorf("only %d blocks were found", len(blocks))
	}

	dir := t.TempDir()
	t.Chdir(dir)
	for name, content := range map[string]string{
		"contember.key": BackendKey, "interim.secret": OtherKey, "login.token": RawToken,
		"outer.secret": SecretB, "session.secret": SecretA, "session2.secret": SecretB,
	} {
		WriteFile(t, name, content+"\n")
	}
	for _, block := range blocks {
		t.Log(block)
		Logs.Reset()
		validate(t, asCaddyfile(block))
		if wantWarning(t); Logs.String() == "" {
			t.Error("the log went elsewhere")
		}
	}
}

// Caddy checks at its start, and by default again after 30 seconds. An engine that comes up in between gets no request until then.
func TestNoExampleWaitsLongForAnEngineThatStartsLate(t *testing.T) {
	pages, _ := filepath.Glob("../docs/*.md")
	examples, _ := filepath.Glob("../examples/*/Caddyfile")
	for _, page := range slices.Concat(pages, examples, []string{"../README.md", "../Caddyfile.example"}) {
		for _, lines := range regexp.MustCompile(`(?m)^\s*health_uri [^}]*`).FindAllString(ReadFile(t, page), -1) {
			if !strings.Contains(lines, "health_interval 1s") || !strings.Contains(lines, "lb_try_duration") {
				t.Errorf("%s has: %s", page, lines)
			}
		}
	}
}

func TestTheManualsTwoDirectiveForm(t *testing.T) {
	_, site, _ := strings.Cut(manualsBlock(t, "configuration.md", "## The two-directive form"), "\n")
	site = strings.NewReplacer("engine:4000", "UPSTREAM", "app:3000", StartApp(t), "{file.contember.key}", BackendKey).Replace(site)
	e := startFlagged(t, strings.TrimSuffix(site, "}\n"))
	x := e.Send(PrivatePeer, "POST /api/tenant", "X-Forwarded-For: "+ForgedIP)
	x.WantSealed(SignInReply)
	x.WantHeader(headerClientIP, PrivatePeer)
	e.Send(PublicPeer, "POST /api/content/a/b", appToken).WantHeader(headerAuthorization, "Bearer "+OtherKey)
	e.Send(PublicPeer, "POST /tenant").WantBody("app got []")
}

// startProbe runs the manual's site for Prometheus beside a public one, and returns an edge whose requests go to the former.
func startProbe(t *testing.T, host, site string) *Edge {
	_, port, _ := net.SplitHostPort(FreeAddr(t))
	monitoring := strings.NewReplacer("9180 {", "PORT {\nbind 127.0.0.1", "https://api.example.com", "http://127.0.0.1:"+port).
		Replace(manualsBlock(t, "operations.md", "## Alerts"))
	e := NewEdge(t)
	e.Load("{\nservers {\n" + ProxyProtocol + "}\n}\n" + monitoring + "http://" + host + ":" + port + " {\nbind 127.0.0.1\n" + site + "\n}\n")
	return e
}

const prometheus = "10.0.0.5"

func TestTheProbeGivesNobodyAWayToTheEngine(t *testing.T) {
	e := startProbe(t, "api.example.com", Shortcut(WithKey))
	for _, path := range []string{"/probe", "/metrics", "/tenant"} {
		conn := DialAs(t, e.Addr, PublicPeer)
		fmt.Fprintf(conn, "GET %s HTTP/1.0\r\nX-Forwarded-For: %s\r\n\r\n", path, prometheus)
		if reply, _ := io.ReadAll(conn); len(reply) > 0 || e.Take() != nil {
			t.Errorf("a stranger's %s got %.100q", path, reply)
		}
		conn.Close()
	}
	if x := e.Send(prometheus, "POST /tenant"); x.Upstream != nil {
		t.Error("the site leads to the API")
	}
	x := e.Send(prometheus, "POST /probe?query=mutation%7BsignOut%7D&variables=1", appToken, "X-Contember-Force-Ok: true")
	x.WantBody("contember_probe_success 1")
	x.WantHeader(headerAuthorization, backendKey)
	x.WantHeader("X-Contember-Force-Ok")
	if got := x.Upstream.Method + " " + x.Upstream.RequestURI; !regexp.MustCompile(`^GET /tenant\?query=%7Bme%7Bid%7D%7D&t=\d+$`).MatchString(got) {
		t.Errorf("the engine got %s", got)
	}
	wantWarning(t)
}

// To Prometheus, an empty 200 is a target that is up.
func TestTheProbeFailsUnlessTheEngineAnswers(t *testing.T) {
	for host, site := range map[string]string{
		"other.example.com": Shortcut(WithKey),
		"api.example.com":   "handle_path /_api/* {\n" + Shortcut(WithKey) + "}\nheader Content-Type text/html\nrespond 200",
	} {
		wantRefusal(startProbe(t, host, site).Send(prometheus, "GET /probe"), http.StatusBadGateway)
	}
}

func TestEveryLinkInTheManualLeadsSomewhere(t *testing.T) {
	pages, _ := filepath.Glob("../docs/*.md")
	notInAnchors := regexp.MustCompile(`[^\w\n#-]`)
	for _, page := range append(pages, "../README.md", "../examples/compose/README.md") {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`).FindAllStringSubmatch(ReadFile(t, page), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if link[2] != "" {
				text := notInAnchors.ReplaceAllString(strings.ReplaceAll(strings.ToLower(ReadFile(t, target)), " ", "-"), "")
				if !strings.Contains(text, "#-"+link[2]+"\n") {
					t.Errorf("%s: %s has no heading %s", page, target, link[2])
				}
			}
		}
	}
}

func TestTheListOfCaddysInternalsNamesRealCode(t *testing.T) {
	var code string
	for _, pattern := range []string{"../*.go", "../internal/*/*.go", "*.go"} {
		files, _ := filepath.Glob(pattern)
		for _, file := range files {
			code += ReadFile(t, file)
		}
	}
	rows := regexp.MustCompile("(?m)^\\| `(\\w+)` \\|.*\\| `(Test\\w+)` \\|$").FindAllStringSubmatch(ReadFile(t, "../docs/testing.md"), -1)
	if len(rows) < 10 {
		t.Errorf("only %d rows were found", len(rows))
	}
	for _, row := range rows {
		for _, name := range row[1:] {
			if !regexp.MustCompile(`(?m)^(func|type) (\(.*?\) )?` + name + `\b`).MatchString(code) {
				t.Errorf("the code has no %s", name)
			}
		}
	}
}
