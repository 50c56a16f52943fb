package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const servesSecret = "a file_server serves"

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
	return slices.DeleteFunc(warnings(), func(warning string) bool { return !strings.Contains(warning, servesSecret) })
}

// leaks asks for the key in each way that any of the tests' sites could serve it, and at further paths.
func (m machine) leaks(further ...string) bool {
	paths := further
	for _, prefix := range []string{"", "/docs", "/dl"} {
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

var examplePath = regexp.MustCompile(`a request such as (\S+)\. `)

func TestAFileServerThatServesASecretIsNamed(t *testing.T) {
	const noRoot, wrongRoot = "root * /srv/www", "or move the secrets out"
	m := newMachine(t)
	for site, remedy := range map[string]string{
		"file_server":                                       noRoot,
		"root /docs/* HOME/www; file_server":                noRoot,
		"try_files {path} /index.html; file_server":         noRoot,
		"try_files {path}; respond /etc/* 404; file_server": noRoot,
		"handle_path /docs/* [ file_server ]":               noRoot,
		"root {env.UNSET}; file_server":                     noRoot,
		"invoke n ]; &(n) [ file_server":                    noRoot,
		"@a header X-Mark 1; file_server @a":                noRoot,
		"file_server [ hide *.secret etc/other ]":           noRoot,

		"root HOME/www; file_server; handle_errors [ file_server ]": "inside handle_errors",

		"root HOME/etc; file_server":                                                         wrongRoot,
		"root /; file_server":                                                                wrongRoot,
		"root HOME/{header.X-Mark}etc; file_server":                                          wrongRoot,
		"root HOME/www; file_server [ root {vars.root}/../etc ]":                             wrongRoot,
		"root etc; reverse_proxy " + DeadAddr + "; handle_errors [ file_server /secrets/* ]": wrongRoot,
		"root link; file_server":                                                             wrongRoot,
		"root {env.SECRETS}; file_server":                                                    wrongRoot,
		"file_server [ root etc/secrets ]":                                                   wrongRoot,
		"root www; file_server [ pass_thru ]; route [ file_server [ root etc; pass_thru ] ]": wrongRoot,
		"root etc; rewrite * /secrets{uri}; file_server":                                     wrongRoot,
		"root etc; uri path_regexp ^/contember /secrets/contember; file_server /secrets/*":   wrongRoot,
		"root etc; rewrite /docs/key /secrets/contember.key; file_server":                    wrongRoot,
		"root etc; @dl path_regexp ^/dl/(.*); handle @dl [ rewrite * /{re.1}; file_server ]": wrongRoot,
	} {
		t.Log(site)
		got := m.load(site)
		if len(got) != 1 || !strings.Contains(got[0], remedy) || !strings.Contains(got[0], "files.example.com: ") || !strings.Contains(got[0], "of api_key") {
			t.Errorf("warned %q", got)
		} else if path := examplePath.FindStringSubmatch(got[0])[1]; !m.leaks(path) {
			t.Errorf("%s is not served", path)
		}
		WantNoSecret(t, Logs.String())
	}
}

func TestAFileServerThatCannotReachASecretIsNotNamed(t *testing.T) {
	m := newMachine(t)
	for _, site := range []string{
		// The remedies.
		"root * HOME/www; file_server",
		"root /docs/* HOME/etc; root * HOME/www; file_server",
		"root HOME/www; file_server; handle_errors [ root * HOME/www; file_server ]",

		"root HOME/et; file_server",
		"root HOME/www/{host}; file_server",
		"root /docs/* HOME/etc; file_server /docs/*",
		"file_server /www/*",
		"handle /www/* [ file_server ]",
		"@a header X-Mark 1; root @a www; file_server @a",
		"@a path *.html *.css; file_server @a",
		"@a path_regexp \\.html$; file_server @a",
		"respond /etc/* 404; respond /link/* 404; file_server",
		"@a path *.key; error @a 404; file_server",
		"rewrite * /www/index.html; file_server",
		"rewrite * /www{uri}; file_server",
		"rewrite * /www/{query.page}; file_server",
		"handle_errors [ rewrite * /{err.status_code}.html; file_server ]",
		"reverse_proxy " + DeadAddr + "; file_server",
		"file_server [ hide *.key ]",
		"file_server [ hide secrets ]",
		"root etc; file_server [ hide ./etc/secrets ]",
		"root HOME/etc; file_server [ hide HOME/etc/*/*.key ]",
		"fs other; file_server",
		"file_server [ fs other ]",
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
		"session_secret " + SecretB + " {file.www/session.secret}":                       {"www/session.secret, the file of session_secret", "such as /session.secret."},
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
	wantWarning(t, servesSecret, "such as /contember.key.")
	StartSite(t, Shortcut("api_key {file.contember.key}")+"file_server")
	wantWarning(t)
}

// What Caddy serves is the control.
func TestGeneratedFileServersAreNamedJustIfTheyServeTheKey(t *testing.T) {
	m := newMachine(t)
	var leaking int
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
					g.pick("rewrite "+matcher()+g.pick(" /index.html", " /secrets{uri}"), "uri strip_prefix /docs", "try_files {path} /index.html"),
					"file_server "+matcher()+g.pick("", "", " [ hide *.key ]", " [ root etc ]", " [ root www ]"),
					"file_server",
				) + "; "
			}
			if depth > 0 && g.IntN(2) == 0 {
				lines += g.pick("handle "+matcher(), "route "+matcher(), "handle_path /docs/*") + " [ " + block(depth-1) + " ]; "
			}
			return lines
		}
		site := "@marked header X-Mark 1; @key path *.key; " + block(2)
		if g.IntN(5) == 0 {
			site += "handle_errors [ " + block(0) + " ]"
		}
		var examples []string
		for _, warning := range m.load(site) {
			examples = append(examples, examplePath.FindStringSubmatch(warning)[1])
		}
		leaks := m.leaks(examples...)
		mayWarnInVain := strings.Contains(site, "try_files") // the check does not count on index.html being there
		if leaks && examples == nil || !leaks && examples != nil && !mayWarnInVain {
			t.Errorf("seed %d: served: %t; warned of %q\n%s", seed, leaks, examples, site)
		}
		if leaks {
			leaking++
		}
	}
	if t.Logf("%d sites served the key", leaking); leaking < *generatedSites/5 || leaking > *generatedSites*4/5 {
		t.Error("the sites prove too little")
	}
}
