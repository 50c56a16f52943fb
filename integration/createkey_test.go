package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const madeKey = `{"data":{"result":{"ok":true,"result":{"apiKey":{"id":"key-1","token":"` + RawToken + `","identity":{"id":"who"}}}}}}`

// keyEngine answers create-key's calls as an engine does, and notes each. The suite
// under e2e runs the command against real ones.
type keyEngine struct {
	url string

	mu    sync.Mutex
	calls []string
}

// startKeyEngine takes the answers that differ, by a word of their call.
func startKeyEngine(t *testing.T, instead map[string]http.HandlerFunc) *keyEngine {
	t.Setenv("CONTEMBER_ADMIN_TOKEN", "Bearer "+adminToken+"\n")
	k := new(keyEngine)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var call struct {
			Query     string
			Variables json.RawMessage
		}
		_ = json.NewDecoder(r.Body).Decode(&call)
		name := regexp.MustCompile(`globalApiKeys|projectBySlug|createGlobalApiKey|addProjectMember|disableApiKey`).FindString(call.Query)
		k.mu.Lock()
		k.calls = append(k.calls, name+" "+string(call.Variables))
		k.mu.Unlock()
		switch {
		case r.URL.Path != "/tenant" || r.Header.Get(headerAuthorization) != "Bearer "+adminToken:
			t.Errorf("%s got %q", r.URL, r.Header[headerAuthorization])
		case instead[name] != nil:
			instead[name](w, r)
		case strings.Contains(string(call.Variables), "missing"):
			ReplyJSON(`{"data":{"projectBySlug":null}}`)(w, r)
		case name == "globalApiKeys":
			ReplyJSON(listedKeys)(w, r)
		case name == "projectBySlug":
			ReplyJSON(`{"data":{"projectBySlug":{"roles":[{"name":"admin"},{"name":"public"},{"name":"reader"}]}}}`)(w, r)
		case name == "createGlobalApiKey" && strings.Contains(call.Query, "options: {trustForwardedClientInfo: true}"):
			ReplyJSON(madeKey)(w, r)
		default:
			ReplyJSON(`{"data":{"result":{"ok":true}}}`)(w, r)
		}
	}))
	t.Cleanup(server.Close)
	k.url = server.URL
	return k
}

func (k *keyEngine) createKey(ctx context.Context, stdout io.Writer, args string, more ...string) (string, error) {
	return run(ctx, stdout, slices.Concat([]string{"create-key", "--engine", k.url}, strings.Fields(args), more)...)
}

func (k *keyEngine) called() string {
	k.mu.Lock()
	defer k.mu.Unlock()
	return strings.Join(k.calls, "\n")
}

func TestCreateKey(t *testing.T) {
	for args, want := range map[string]string{
		"--login": `globalApiKeys null
createGlobalApiKey {"description":"caddy-contember","roles":["login"]}`,
		"--description eu --project b:public --project a:public --project b:reader --project b:public": `projectBySlug {"slug":"a"}
projectBySlug {"slug":"b"}
globalApiKeys null
createGlobalApiKey {"description":"eu","roles":[]}
addProjectMember {"identity":"who","memberships":[{"role":"public","variables":[]}],"slug":"a"}
addProjectMember {"identity":"who","memberships":[{"role":"public","variables":[]},{"role":"reader","variables":[]}],"slug":"b"}`,
		"--like key-2": `globalApiKeys null
globalApiKeys null
createGlobalApiKey {"description":"retired","roles":["login"]}`,
		"--like key-0 --login --description=": `globalApiKeys null
globalApiKeys null
createGlobalApiKey {"description":"","roles":["login"]}`,
		"--like KEY-3 --login --project blog:public --project blog:reader": `globalApiKeys null
projectBySlug {"slug":"blog"}
globalApiKeys null
createGlobalApiKey {"description":"blog edge","roles":["login"]}
addProjectMember {"identity":"who","memberships":[{"role":"public","variables":[{"name":"language","values":["cs"]}]},{"role":"reader","variables":[]}],"slug":"blog"}`,
	} {
		k := startKeyEngine(t, nil)
		var stdout strings.Builder
		stderr, err := k.createKey(t.Context(), &stdout, args)
		if WantNoSecret(t, stderr); err != nil || stdout.String() != RawToken+"\n" || !strings.Contains(stderr, "key-1") || k.called() != want {
			t.Errorf("%s gave %q, %q, %v after:\n%s", args, &stdout, stderr, err, k.called())
		}
	}
}

func TestCreateKeySaysWhatVisitorsGet(t *testing.T) {
	stderr, err := startKeyEngine(t, nil).createKey(t.Context(), io.Discard, "--like key-3 --login")
	if !strings.HasSuffix(stderr, "every visitor its rights: login, public in blog.\n") || strings.Contains(stderr, "disable") {
		t.Errorf("got %q, %v", stderr, err)
	}
}

func TestCreateKeyIntoAFile(t *testing.T) {
	k, path := startKeyEngine(t, nil), filepath.Join(t.TempDir(), "key")
	var stdout strings.Builder
	if _, err := k.createKey(t.Context(), &stdout, "--login --output", path); err != nil || stdout.Len() > 0 {
		t.Fatal(err, &stdout)
	}
	if info, _ := os.Stat(path); info.Mode() != 0o600 {
		t.Errorf("the mode is %s", info.Mode())
	}
	StartSite(t, Shortcut("api_key `{file."+path+"}`")).From(PublicPeer).WantHeader(headerAuthorization, "Bearer "+RawToken)

	link := path + ".link"
	if err := os.Symlink(path+".target", link); err != nil {
		t.Fatal(err)
	}
	k = startKeyEngine(t, nil)
	for output, want := range map[string]string{path: "never overwritten", link: "never overwritten", path + ".d/key": "no such file", "": "needs a file name"} {
		if _, err := k.createKey(t.Context(), &stdout, "--login --output", output); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q gave %v", output, err)
		}
	}
	if ReadFile(t, path) != RawToken+"\n" || k.called() != "" || stdout.Len() > 0 {
		t.Errorf("the file changed, or a key was made: %s", k.called())
	}
}

func TestCreateKeyRefusesBeforeItMakesAKey(t *testing.T) {
	k := startKeyEngine(t, nil)
	for args, want := range map[string]string{
		"":                                    "no role",
		"--login --like=":                     "--like needs the id",
		"--like null":                         `no key with the id "null"`,
		"--like " + BackendKey:                "looks like a secret",
		"--like key-4":                        "administrative role (super_admin)",
		"--like key-8":                        "administrative role (deployer in blog)",
		"--like key-9":                        "may not see that key's roles",
		"--project blog":                      "<slug>:<role>",
		"--project " + BackendKey:             "looks like a secret",
		"--project blog:admin":                "admin is an administrative role",
		"--project blog:content_admin":        "administrative role",
		"--project blog:deployer":             "administrative role",
		"--project blog:super_admin":          "administrative role",
		"--login --project missing:public":    `no project "missing"`,
		"--project blog:pubic":                `no role "pubic"; deploy its schema first, or choose from: public, reader`,
		"--login --engine http://" + DeadAddr: "Nothing accepts connections",
	} {
		_, err := k.createKey(t.Context(), io.Discard, args)
		if WantNoSecret(t, fmt.Sprint(err)); !strings.Contains(fmt.Sprint(err), want) || strings.Contains(k.called(), "create") {
			t.Errorf("%s gave %v after:\n%s", args, err, k.called())
		}
	}
}

type brokenPipe struct{}

func (brokenPipe) Write([]byte) (int, error) { return 0, io.ErrClosedPipe }

func TestCreateKeyFailsCleanly(t *testing.T) {
	type answers = map[string]http.HandlerFunc
	refusal := ReplyJSON(`{"data":{"result":{"ok":false,"error":{"developerMessage":"Variable x is empty"}}}}`)
	var interrupt context.CancelFunc
	for want, instead := range map[string]answers{
		"older than 2.2.*forwarder off": {"createGlobalApiKey": ReplyStatus(400, `{"errors":[{"message":"Unknown argument \"options\" on field"}]}`)},
		`\[redacted\].*super_admin`:     {"createGlobalApiKey": ReplyStatus(401, `{"errors":[{"message":"not `+adminToken+`"}]}`)},
		"redirects are not followed":    {"createGlobalApiKey": http.RedirectHandler("/elsewhere", http.StatusTemporaryRedirect).ServeHTTP},
		"no token.*key-1 was disabled":  {"createGlobalApiKey": ReplyJSON(`{"data":{"result":{"ok":true,"result":{"apiKey":{"id":"key-1"}}}}}`)},

		`"blog".*x is empty.*key-1 was disabled`: {"addProjectMember": refusal},
		"x is empty.*key-1 is still enabled":     {"addProjectMember": refusal, "disableApiKey": internalError},
		"context canceled.*key-1 was disabled": {"createGlobalApiKey": func(w http.ResponseWriter, r *http.Request) {
			interrupt()
			ReplyJSON(madeKey)(w, r)
		}},
		"canceled.*key-1 was disabled": {"addProjectMember": func(_ http.ResponseWriter, r *http.Request) { interrupt(); <-r.Context().Done() }},
	} {
		var ctx context.Context
		ctx, interrupt = context.WithCancel(t.Context())
		k, path := startKeyEngine(t, instead), filepath.Join(t.TempDir(), "key")
		_, err := k.createKey(ctx, io.Discard, "--project blog:public --output", path)
		interrupt()
		WantNoSecret(t, fmt.Sprint(err))
		if !regexp.MustCompile(want).MatchString(fmt.Sprint(err)) || strings.Contains(want, "key-1") != strings.Contains(k.called(), `disableApiKey {"id":"key-1"}`) {
			t.Errorf("want %s, got %v after:\n%s", want, err, k.called())
		}
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s: the file is left", want)
		}
	}

	k := startKeyEngine(t, nil)
	if _, err := k.createKey(t.Context(), brokenPipe{}, "--login"); err == nil || !strings.Contains(k.called(), "disableApiKey") {
		t.Errorf("a token that nobody got gave %v after:\n%s", err, k.called())
	}
}
