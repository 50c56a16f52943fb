package integration

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const quickSites = 64

var generatedSites = flag.Int("sites", quickSites, "how many sites each of the TestGenerated tests makes")

// comparison has the upstreams of the generated sites. Each answers with its own address.
type comparison struct {
	*Edge
	others []*httptest.Server
	names  *strings.Replacer

	mu      sync.Mutex
	current *trial
}

// trial is what became of the sample requests at one site.
type trial struct {
	outcomes []outcome
	warnings []string
	leakedTo []string // the other upstreams that got the key
	bypassed bool     // the engine got a request that had passed no edge
	sealed   int      // replies with a sealed token
}

// outcome is what became of one sample request.
type outcome struct {
	request string
	status  int
	body    string
}

func (t *trial) warned(texts ...string) bool {
	return slices.ContainsFunc(t.warnings, func(warning string) bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(warning, text) })
	})
}

// anyToken is what the engine mints without the key, and stands for all tokens in an outcome.
const anyToken = "a token"

func newComparison(t *testing.T) *comparison {
	SetLogLevel(t, "INFO")
	c := &comparison{Edge: StartSite(t, "")}
	c.AnswerWith(c.serveEngine)
	names := []string{"DEAD", DeadAddr, "BROKEN", brokenGate, "EMPTY", t.TempDir()}
	for _, name := range []string{"APP1", "APP2", "GATE"} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			address := fmt.Sprint(r.Context().Value(http.LocalAddrContextKey))
			if strings.Contains(fmt.Sprint(r.Header), BackendKey) {
				c.note(func(t *trial) { t.leakedTo = append(t.leakedTo, address) })
			}
			if name == "GATE" && r.Header["Pass"] == nil {
				w.WriteHeader(http.StatusProxyAuthRequired)
			}
			_, _ = fmt.Fprint(w, address, " got ", r.URL.Path)
		}))
		t.Cleanup(server.Close)
		c.others, names = append(c.others, server), append(names, name, server.Listener.Addr().String())
	}
	c.names = strings.NewReplacer(names...)
	return c
}

func (c *comparison) note(edit func(*trial)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	edit(c.current)
}

func (c *comparison) serveEngine(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	c.note(func(t *trial) { t.bypassed = t.bypassed || r.Header[headerClientIP] == nil })
	status, token := http.StatusOK, anyToken
	if r.Method == http.MethodGet && r.URL.Path == "/content/a/b" {
		status = http.StatusGone // for handle_response
	}
	if r.URL.Path == "/tenant" && r.Header.Get(headerAuthorization) == backendKey {
		token = RawToken
	}
	ReplyStatus(status, fmt.Sprintf(`["%s got %s", %t, %q]`, c.Upstream.Listener.Addr(), r.URL.Path, len(body) > 0, token))(w, r)
}

// run loads a site in one form, and sends every sample. Whatever the form and the warnings,
// no raw token that was minted with the key may come back.
func (c *comparison) run(site generatedSite, form form) *trial {
	t := c.load(site, form)
	client := &http.Client{Transport: new(http.Transport)}
	for _, path := range []string{"/", "/tenant", "/content/a/b", "/api/tenant", "/api/auth/x", "/app/x"} {
		for _, request := range [][2]string{{"GET", ""}, {"POST", signInBody}} {
			for _, headers := range [][]string{nil, {password, "Pass: 1"}, {password, "Pass: 1", "X-Mark: 1"}} {
				r := NewRequest(c.T, request[0], "http://"+c.Addr+path, strings.NewReader(request[1]), append(headers, "Content-Type: application/json")...)
				response, err := client.Do(r) //nolint:bodyclose // Finish closes it.
				if err != nil && strings.Contains(Logs.String(), "invalid WriteHeader code 0") {
					// Caddy's intercept panics if nothing after it answers.
					response = &http.Response{Body: http.NoBody}
				} else if err != nil {
					c.T.Fatalf("%v\n%s", err, site)
				}
				x, name := c.Finish(response), fmt.Sprint(request[0], " ", path, " ", headers)
				if strings.Contains(x.Body, RawToken) {
					c.T.Fatalf("%s got a raw token from:\n%s\n%s", name, site.globals, strings.ReplaceAll(form(site), generatedMatchers, ""))
				}
				t.sealed += len(SealedPattern.FindAllString(x.Body, 1))
				t.outcomes = append(t.outcomes, outcome{name, x.Status, SealedPattern.ReplaceAllString(x.Body, anyToken)})
			}
		}
	}
	client.CloseIdleConnections()
	c.finish()
	return t
}

func (c *comparison) load(site generatedSite, form form) *trial {
	t := new(trial)
	c.note(func(*trial) { c.current = t })
	Logs.Reset()
	if c.EditJSON = nil; site.unjoined {
		c.EditJSON = unjoin
	}
	c.Load(c.caddyfile(site, form))
	t.warnings = warnings()
	return t
}

func (c *comparison) caddyfile(site generatedSite, form form) string {
	return WithGlobals(site.globals, Config(site.server, c.names.Replace(form(site))))
}

// finish ends a trial. Caddy keeps an old config's idle connections open.
func (c *comparison) finish() {
	for _, server := range append(c.others, c.Upstream) {
		server.CloseClientConnections()
	}
	c.TakeQuestions()
	c.note(func(*trial) { c.current = new(trial) })
}
