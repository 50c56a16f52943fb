package integration

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestDisableKey(t *testing.T) {
	t.Setenv("CONTEMBER_ADMIN_TOKEN", adminToken)
	serve := func(handler http.HandlerFunc) string {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.Contains(fmt.Sprint(r.Header), adminToken) {
				t.Error("an edge got the admin token")
			}
			handler(w, r)
		}))
		t.Cleanup(server.Close)
		return server.URL
	}
	const unknown = "5f1d7a52-9c1e-4a5e-8a43-0d6f2f1b7c11"
	e := StartSite(t, "handle_path /keyless/* {\n"+Shortcut("")+"}\n"+Shortcut(WithKey))
	urls := strings.NewReplacer("EDGE", "http://"+e.Addr, "OTHER", serve(ReplyJSON(`{"data":{"me":{"id":"other"}}}`)),
		"NOBODY", serve(ReplyJSON(`{"data":{}}`)), "MOVED", serve(http.RedirectHandler("/a", http.StatusFound).ServeHTTP))
	for _, c := range []struct {
		engine               *fakeEngine
		args, says, disabled string
	}{
		{&fakeEngine{}, "key-1", `Disabled the key key-1, "edge"`, "key-1"},
		{&fakeEngine{}, "--edge EDGE --edge OTHER key-0", "Disabled the key key-0", "key-0"},
		{&fakeEngine{}, "--edge EDGE KEY-3", "Disabled the key key-3", "key-3"},
		{&fakeEngine{adminIsSession: true}, "key-4", "Disabled the key key-4", "key-4"},
		{&fakeEngine{}, "--edge EDGE key-2", "already disabled", ""},

		{&fakeEngine{}, "--edge OTHER --edge EDGE key-1", "error: EDGE/tenant still uses the key key-1.*caddy reload --force.*systemctl reload caddy", ""},
		{&fakeEngine{}, "--edge EDGE key-4", "error: .*is that of CONTEMBER_ADMIN_TOKEN", ""},
		{&fakeEngine{}, "--yes key-4", "error: .*is that of CONTEMBER_ADMIN_TOKEN", ""},
		{&fakeEngine{}, "--yes --edge EDGE key-1", "error: .*still uses", ""},
		{&fakeEngine{noLogin: true}, "--edge EDGE key-3", "error: .*still uses the key key-3", ""},
		{&fakeEngine{}, "--edge http://" + DeadAddr + " key-0", "error: .*cannot be asked.*Nothing accepts connections", ""},
		{&fakeEngine{}, "--edge EDGE/keyless key-0", "error: .*cannot be asked.*Authentication required", ""},
		{&fakeEngine{}, "--edge NOBODY key-0", "error: .*cannot be asked.*no identity", ""},
		{&fakeEngine{}, "--edge MOVED key-0", "error: .*cannot be asked.*redirects", ""},
		{&fakeEngine{}, "--edge= key-0", "error: --edge is required", ""},
		{&fakeEngine{}, unknown, "error: .*no key with the id " + unknown, ""},
		{&fakeEngine{}, BackendKey, "error: .*no key with the id .a value that looks like a secret", ""},
		{&fakeEngine{}, "--edge EDGE lost", `error: .*first: key-5 \("edge", made 2022-01-02T03:04:05Z\), key-0 [^)]*\), key-7 [^)]*\), key-9 [^)]*\)$`, ""},
		{&fakeEngine{}, "--edge http://" + DeadAddr + " lost", `error: .*first: key-5 .*key-1 .*key-0 .*key-6 .*and 2 more$`, ""},
		{&fakeEngine{}, "", "error: accepts 1 arg", ""},
		{&fakeEngine{old: true}, "key-0", "error: .*older than 2.2", ""},
		{&fakeEngine{keys: `{"errors":[{"message":"not ` + adminToken + `"}]}`}, "key-0", `error: .*\[redacted\].*super_admin`, ""},
	} {
		e.AnswerWith(c.engine.ServeHTTP)
		var out strings.Builder
		if _, err := run(t.Context(), &out, append([]string{"disable-key", "--engine", e.Upstream.URL}, strings.Fields(urls.Replace(c.args))...)...); err != nil {
			out.WriteString("error: " + err.Error())
		}
		WantNoSecret(t, out.String())
		c.engine.mu.Lock()
		if !regexp.MustCompile("^(Nothing.*)?"+urls.Replace(c.says)).MatchString(out.String()) || strings.Join(c.engine.disabled, " ") != c.disabled {
			t.Errorf("%s disabled %q and said: %s", c.args, c.engine.disabled, &out)
		}
		c.engine.mu.Unlock()
	}
}

// disableKey runs the command before an edge that uses key-1, and reports whether it
// disabled a key.
func disableKey(t *testing.T, stdin io.Reader, args string) (stderr string, disabled bool) {
	t.Helper()
	t.Setenv("CONTEMBER_ADMIN_TOKEN", adminToken)
	e, engine := StartSite(t, "respond /other/* `{\"data\":{\"me\":{\"id\":\"unlisted\"}}}`\n"+Shortcut(WithKey)), &fakeEngine{adminIsSession: true}
	e.AnswerWith(engine.ServeHTTP)
	args = "disable-key --engine " + e.Upstream.URL + " " + strings.ReplaceAll(args, "EDGE", "--edge http://"+e.Addr)
	stderr, err := runWithInput(t.Context(), stdin, io.Discard, strings.Fields(args)...)
	engine.mu.Lock()
	defer engine.mu.Unlock()
	if disabled = engine.disabled != nil; disabled != (err == nil) {
		t.Errorf("%s disabled %q, and gave %v", args, engine.disabled, err)
	}
	return stderr, disabled
}

func TestAScriptIsToldEachDoubtAndGoesOn(t *testing.T) {
	stdin, err := os.Open(os.DevNull)
	if err != nil {
		t.Fatal(err)
	}
	defer stdin.Close()
	for args, doubts := range map[string][]string{
		"EDGE key-0":       nil,
		"key-0":            {"no --edge was given"},
		"key-4":            {"no --edge was given", "administrative role: super_admin"},
		"EDGE key-5":       {"is newer"},
		"EDGE key-6":       {`another description: "edge"`},
		"EDGE key-7":       {"lacks: public in blog for language=en"},
		"EDGE key-8":       {"administrative role: deployer in blog", "lacks: deployer in blog"},
		"EDGE/other key-0": {"cannot be compared"},
	} {
		stderr, disabled := disableKey(t, stdin, args)
		var want string
		for _, doubt := range doubts {
			want += "Doubt: .*" + doubt + ".*\n"
		}
		if !disabled || !regexp.MustCompile("^"+want+"$").MatchString(stderr) {
			t.Errorf("%s disabled a key: %t, and said: %s", args, disabled, stderr)
		}
	}
}
