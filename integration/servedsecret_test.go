package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const holdsSecret = "the root of a file_server holds"

// machine is a folder in which Caddy works, as it does in / under systemd. HOME in a site stands for it.
type machine struct {
	*Edge
	home string
}

func newMachine(t *testing.T) machine {
	SetLogLevel(t, "INFO")
	home := t.TempDir()
	t.Chdir(home)
	t.Setenv("SECRETS", home+"/etc/secrets")
	WriteFile(t, "etc/secrets/contember.key", BackendKey)
	WriteFile(t, "www/index.html", "public")
	WriteFile(t, "hosts/files.example.com/index.html", "public")
	if err := os.Symlink("etc", "link"); err != nil {
		t.Fatal(err)
	}
	return machine{NewEdge(t), home}
}

const keyedSite = "http://api.example.com:PORT [ bind 127.0.0.1; contember_proxy UPSTREAM [ api_key {file.HOME/etc/secrets/contember.key} ] ]; "

// load runs an edge with its key in a file, and directives in another site. It returns the warnings of a served secret.
func (m machine) load(directives string) []string {
	Logs.Reset()
	text := multiline(keyedSite + "http://files.example.com:PORT [ bind 127.0.0.1; " + directives + " ]")
	m.Load("{\nservers {\n" + ProxyProtocol + "}\n}\n" + strings.ReplaceAll(text, "HOME", m.home))
	return slices.DeleteFunc(warnings(), func(warning string) bool { return !strings.Contains(warning, holdsSecret) })
}

// leaks asks for the key in each way that any of the tests' sites could serve it.
func (m machine) leaks() bool {
	var paths []string
	for _, prefix := range []string{"", "/docs", "/dl", "/..", "/docs/../..", "/dl..", "/proc/self/root"} {
		for _, ending := range []string{"/contember.key", "/secrets/contember.key", "/etc/secrets/contember.key", m.home + "/etc/secrets/contember.key"} {
			paths = append(paths, prefix+ending)
		}
	}
	return slices.ContainsFunc(paths, func(path string) bool {
		// The server itself refuses an overlong method, before any root is set.
		return slices.ContainsFunc([]string{"GET", strings.Repeat("A", 100)}, func(method string) bool {
			return slices.ContainsFunc([]string{"A: 1", "X-Mark: 1"}, func(header string) bool {
				return strings.Contains(m.Send(PublicPeer, method+" "+path, "Host: files.example.com", header).Body, BackendKey)
			})
		})
	})
}

const (
	noRoot    = "that root is Caddy's working folder"
	deadProxy = "reverse_proxy " + DeadAddr
	docs      = "handle /docs/* [ root * www; file_server ]; "
)

// wantNamed checks for one warning, which claims no leak and has both remedies.
func (m machine) wantNamed(site, root string) {
	m.T.Helper()
	got := m.load(site)
	texts := []string{"files.example.com: ", "contember.key, the file of api_key", strings.ReplaceAll(root, "HOME", m.home), "Give it a root", "move the secrets out"}
	if len(got) != 1 || !hasWarned(texts) || strings.Contains(got[0], "leak") || strings.Contains(got[0], "replace") {
		m.T.Errorf("%s\nwarned %q", site, got)
	}
	WantNoSecret(m.T, Logs.String())
}

func TestAFileServerThatServesASecretIsNamed(t *testing.T) {
	m := newMachine(t)
	for site, root := range map[string]string{
		"file_server":                                                                 noRoot,
		"root /docs/* HOME/www; file_server":                                          noRoot,
		"try_files {path} /index.html; file_server":                                   noRoot,
		"handle_path /docs/* [ file_server ]":                                         noRoot,
		"root {env.UNSET}; file_server":                                               noRoot,
		"invoke n ]; &(n) [ file_server":                                              noRoot,
		"@a header X-Mark 1; file_server @a":                                          noRoot,
		"route [ file_server; root * www ]":                                           noRoot,
		"rewrite * /www{uri}; file_server":                                            noRoot,
		"@a host other.example.com; root @a www; file_server":                         noRoot,
		"handle /docs/* [ root * www ]; handle [ file_server ]":                       noRoot,
		"@a path_regexp ^/dl(.*); handle @a [ rewrite * /www/{re.a.1}; file_server ]": noRoot,

		"root HOME/www; file_server; handle_errors [ file_server ]":                              "inside handle_errors",
		"root www; handle_errors 4xx [ file_server ]":                                            "inside handle_errors",
		"root www; handle_errors [ try_files /index.html; file_server ]":                         "inside handle_errors",
		"root www; handle_errors [ rewrite /a /index.html; file_server ]":                        "inside handle_errors",
		"root www; handle_errors [ rewrite * /www{uri}; file_server ]":                           "inside handle_errors",
		"handle /a [ root www ]; " + deadProxy + "; handle_errors 502 [ file_server ]":           "inside handle_errors",
		"route [ error /etc/* 502; root * www; file_server ]; handle_errors 502 [ file_server ]": "inside handle_errors",

		// A matcher raises the error.
		docs + "handle [ try_files /nothing =404 ]; handle_errors 404 [ file_server ]":                                                                               "inside handle_errors",
		docs + "@a not file /nothing =410; header @a A b; handle_errors 410 [ file_server ]":                                                                         "inside handle_errors",
		"@a `1 / 0 == 1`; route [ root * etc; header @a A b; root * www; file_server ]; handle_errors 400 405 421 425 [ respond no ]; handle_errors [ file_server ]": "That root is etc.",
		"route [ root * etc; try_files /nothing =404; root * www; file_server ]; handle_errors 404 [ file_server ]":                                                  "That root is etc.",

		"root HOME/etc; file_server":                                                                 "That root is HOME/etc.",
		"root /; respond HOME/* 404; file_server [ hide HOME/etc ]":                                  "That root is /.",
		"root HOME/{header.X-Mark}etc; file_server":                                                  "That root is HOME/etc.",
		"root HOME/www; file_server [ root {vars.root}/../etc ]":                                     "That root is HOME/www/../etc.",
		"root etc; " + deadProxy + "; handle_errors 502 [ file_server ]":                             "That root is etc.",
		"root link; file_server":                                                                     "That root is link.",
		"root {env.SECRETS}; file_server":                                                            "That root is HOME/etc/secrets.",
		"file_server [ root etc/secrets ]":                                                           "That root is etc/secrets.",
		"root www; handle /secrets/* [ root etc ]; file_server":                                      "That root is etc.",
		"root www; route [ file_server [ root etc; pass_thru ] ]; file_server":                       "That root is etc.",
		"root www; route [ intercept [ handle_response [ file_server ] ]; root * etc; respond 200 ]": "That root is etc.",
	} {
		if m.wantNamed(site, root); !m.leaks() && runtime.GOOS == "linux" {
			t.Errorf("%s does not serve the key", site)
		}
	}
}

func TestNoMatcherRewriteOrHideExcusesARoot(t *testing.T) {
	m := newMachine(t)
	for _, site := range []string{
		"root /docs/* HOME; root * www; file_server",
		"file_server /www/*",
		"@a path *.html *.css; file_server @a",
		"respond /etc/* 404; respond /link/* 404; file_server",
		"rewrite * /www/index.html; file_server",
		"file_server [ hide *.key ]",
		deadProxy + "; file_server",
		deadProxy + "; handle_errors [ rewrite * /www/index.html; file_server ]",
	} {
		if m.wantNamed(site, "HOME"); m.leaks() {
			t.Errorf("%s serves the key", site)
		}
	}
}

func TestAFileServerWhoseRootsHoldNoSecretIsNotNamed(t *testing.T) {
	const app = "root * www; handle_path /_api/* [ " + deadProxy + " ]; handle [ try_files {path} /index.html; file_server ]; "
	m := newMachine(t)
	for _, site := range []string{
		// The remedies.
		"root * HOME/www; file_server",
		"root /docs/* hosts; root * HOME/www; file_server",
		"root HOME/www; file_server; handle_errors [ root * HOME/www; file_server ]",

		app + "handle_errors 502 [ try_files /maintenance.html; file_server ]",
		app + "handle_errors 404 5xx [ file_server ]",
		app + "handle_errors [ rewrite * /index.html; file_server ]",
		app + "handle_errors [ rewrite * /{err.status_code}.html; templates; file_server ]",
		"route [ error /private/* 403; root * www; file_server ]; handle_errors [ rewrite * /index.html; file_server ]",
		app + "handle_errors 4xx [ respond no ]; handle_errors [ file_server ]",
		app + "handle_errors [ @down expression {err.status_code} == 502; file_server @down ]",
		app + "contember_client; log_append a b; map {path} {a} [ default b ]; handle_errors 502 [ file_server ]",
		docs + "handle [ try_files /nothing =404 ]; handle_errors 502 [ file_server ]",
		docs + "@a `1 / 0 == 1`; header @a A b; handle_errors 404 500 [ file_server ]",
		docs + "handle [ try_files /nothing /index.html ]; handle_errors 404 [ file_server ]",
		docs + "handle [ try_files /nothing =404 ]; handle_errors 404 [ root * www; file_server ]",

		"root HOME/et; file_server",
		"root HOME/hosts/{host}; file_server",
		"root HOME/{host}; file_server",
		"root HOME/{labels.2}; file_server",
		"@a host files.example.com; root @a www; file_server",
		"root www; handle /app/* [ root HOME; " + deadProxy + " ]; file_server",
		"root HOME; handle [ root www; file_server ]",
		"root HOME; file_server [ root www ]",
		"fs other; file_server",
		"file_server [ fs other ]",

		// Another site's root is not this one's.
		app + "handle_errors 502 [ file_server ] ]; http://*.example.org:PORT [ bind 127.0.0.1; root HOME; " + deadProxy,
		app + "handle_errors 502 [ file_server ] ]; http://*.example.com:PORT [ bind 127.0.0.1; " + deadProxy,
		app + "handle_errors 502 [ file_server ] ]; http://:PORT [ bind 127.0.0.1; " + deadProxy,
		app + "handle_errors 404 [ file_server ] ]; http://:PORT [ bind 127.0.0.1; try_files /nothing =404",
	} {
		if got := m.load(site); len(got) > 0 || m.leaks() {
			t.Errorf("%s: warned %q; leaks: %t", site, got, m.leaks())
		}
	}
}

func TestEachSecretsFileIsCheckedOnEachServerAndInValidate(t *testing.T) {
	m := newMachine(t)
	WriteFile(t, "www/session.secret", SecretA)
	WriteFile(t, "www/login.token", RawToken)
	if err := os.Symlink(filepath.Join(m.home, "www/session.secret"), "etc/linked.secret"); err != nil {
		t.Fatal(err)
	}
	const log, files = "[ log [ output test ] ]; ", ":%d [ root www; file_server ]; "
	for options, want := range map[string][]string{
		"session_secret " + SecretB + " {file.www/session.secret}":                       {"www/session.secret, the file of session_secret", "That root is www."},
		"session_secret {file.etc/linked.secret}":                                        {"etc/linked.secret, the file of session_secret"},
		"public_tokens {file.www/login.token}; session_secret {file.www/session.secret}": {"the file of public_tokens, and www/session.secret"},
		"public_tokens {file.www/login.token}":                                           {"the file of public_tokens"},
		"session_secret " + SecretA:                                                      nil,
	} {
		for _, port := range []int{1, 3} { // before and after the edge's server
			Logs.Reset()
			validate(t, multiline(log+fmt.Sprintf(files, port)+":2 [ contember_proxy e:1 [ "+WithKey+options+" ] ]"))
			wantWarning(t, want...)
		}
	}

	// The README's layout.
	t.Chdir("etc/secrets")
	StartSite(t, "contember_proxy /tenant* UPSTREAM {\napi_key {file.contember.key}\n}\nfile_server")
	wantWarning(t, holdsSecret+" contember.key", noRoot)
}

// Neither the path as it is written nor the file's real one leads through the root.
func TestASecretIsFoundWhereItsFolderIsALinkIntoARoot(t *testing.T) {
	m := newMachine(t)
	WriteFile(t, "www/docs/index.html", "public")
	for link, target := range map[string]string{"current": "www/docs", "www/docs/contember.key": m.home + "/etc/secrets/contember.key"} {
		if err := os.Symlink(target, link); err != nil {
			t.Fatal(err)
		}
	}
	m.Load(Config("", multiline("root www; contember_proxy /tenant* UPSTREAM [ api_key {file.current/contember.key} ]; file_server")))
	m.Send(PublicPeer, "GET /docs/contember.key").WantBody(BackendKey)
	wantWarning(t, holdsSecret+" current/contember.key", "That root is www.")
}

// What Caddy serves is the control.
func TestGeneratedFileServersThatServeTheKeyAreNamed(t *testing.T) {
	m := newMachine(t)
	var leaking, quiet int
	for seed := range uint64(*generatedSites) {
		g := &siteGenerator{Rand: rand.New(rand.NewPCG(seed, 3))}
		matcher := func() string { return g.pick("*", "*", "*", "/docs/*", "/etc/*", "/secrets/*", "@marked", "@key") }
		var block func(depth int) string
		block = func(depth int) (lines string) {
			for range 1 + g.IntN(3) {
				lines += g.pick(
					"root "+matcher()+" "+g.pick("www", "www", "etc", "HOME/etc/secrets", "/"),
					"root * www",
					"respond "+g.pick("/etc/*", "@key", "@marked")+" 404",
					g.pick("rewrite "+matcher()+g.pick(" /index.html", " /secrets{uri}", " /www{uri}"), "uri strip_prefix /docs", "try_files {path} /index.html", "try_files /nothing =502"),
					"file_server "+matcher()+g.pick("", "", " [ hide *.key ]", " [ root etc ]", " [ root www ]"),
					"file_server",
					g.pick("route [ file_server "+matcher()+"; root * www ]", "error "+matcher()+" 502"),
				) + "; "
			}
			if depth > 0 && g.IntN(2) == 0 {
				lines += g.pick("handle "+matcher(), "route "+matcher(), "handle_path /docs/*") + " [ " + block(depth-1) + " ]; "
			}
			return lines
		}
		site := "@marked header X-Mark 1; @key path *.key; " + block(2)
		if g.IntN(3) == 0 {
			site += "handle_errors " + g.pick("", "", "502", "4xx") + " [ " + block(0) + " ]"
		}
		switch isNamed := len(m.load(site)) > 0; {
		case m.leaks():
			if leaking++; !isNamed {
				t.Errorf("seed %d serves the key with no warning:\n%s", seed, site)
			}
		case !isNamed:
			quiet++
		}
	}
	if t.Logf("%d sites served the key, and %d got no warning", leaking, quiet); min(leaking, quiet) < *generatedSites/5 {
		t.Error("the sites prove too little")
	}
}
