package integration

import (
	"flag"
	"fmt"
	"io"
	"maps"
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

	flagged int // tokens of version 2

	mu      sync.Mutex
	current *trial
}

// trial is what became of the sample requests at one site.
type trial struct {
	outcomes []outcome
	warnings []string
	reached  []string // the address and the path of each upstream that the last request got to
	leakedTo []string // the other upstreams that got the key or an opened session
	bypassed bool     // the engine got a request that had passed no edge
	sealed   int      // replies with a sealed token
	content  int      // replies of the engine with a commit hash
}

// outcome is what became of one sample request.
type outcome struct {
	request string
	reached string
	status  int
	body    string // byte for byte, except for the token in the engine's JSON
}

func (o outcome) String() string {
	return fmt.Sprintf("%s reached %q, and got %d %.200q (%d bytes)", o.request, o.reached, o.status, o.body, len(o.body))
}

func (t *trial) warned(texts ...string) bool {
	return slices.ContainsFunc(t.warnings, func(warning string) bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(warning, text) })
	})
}

func (t *trial) hasWarning(texts []string) bool { return t.warned(texts...) }

// countOwnBodies counts the requests that got one of the site's own files or texts.
func (t *trial) countOwnBodies() (count int) {
	bodies := slices.AppendSeq(slices.Clone(ownTexts), maps.Values(ownBodies))
	for _, outcome := range t.outcomes {
		if slices.Contains(bodies, outcome.body) {
			count++
		}
	}
	return count
}

// anyToken is what the engine mints without the key, and stands for all tokens in an outcome.
const anyToken = "a token"

func newComparison(t *testing.T) *comparison {
	SetLogLevel(t, "INFO")
	c := &comparison{Edge: StartSite(t, "")}
	c.AnswerWith(c.serveEngine)
	c.AnswerQuestionsWith(ReplyJSON(flaggedAnswer))
	names := []string{"DEAD", DeadAddr, "BROKEN", brokenGate, "EMPTY", t.TempDir(), "FILES", writeOwnBodies(t)}
	for _, name := range []string{"APP1", "APP2", "GATE"} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			address := fmt.Sprint(r.Context().Value(http.LocalAddrContextKey))
			if name != "GATE" {
				c.note(func(t *trial) { t.reached = append(t.reached, address+r.RequestURI) })
			}
			if hasSecret(fmt.Sprint(r.Header)) {
				c.note(func(t *trial) { t.leakedTo = append(t.leakedTo, address) })
			}
			w.Header().Set("Via", "1.1 Caddy")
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

func hasSecret(text string) bool {
	return strings.Contains(text, BackendKey) || strings.Contains(text, RawToken)
}

func (c *comparison) note(edit func(*trial)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	edit(c.current)
}

// engineReply is how each reply of serveEngine starts.
const engineReply = `{"engine":`

func (c *comparison) serveEngine(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	c.note(func(t *trial) {
		t.bypassed = t.bypassed || r.Header[headerClientIP] == nil
		t.reached = append(t.reached, c.Upstream.Listener.Addr().String()+r.RequestURI)
	})
	status, field, value := http.StatusOK, "token", anyToken
	switch path := r.URL.Path; {
	case path == "/tenant" && r.Header.Get(headerAuthorization) == backendKey:
		value = RawToken
	case path == "/content/a/b":
		field, value = "commit", commitHash
		if r.Method == http.MethodGet {
			status = http.StatusGone
		}
	case path != "/tenant":
		status = http.StatusNotFound
	}
	w.Header().Set("X-Upstream", c.Upstream.Listener.Addr().String())
	ReplyStatus(status, fmt.Sprintf(`%s{"gotBody":%t,%q:%q}}`, engineReply, len(body) > 0, field, value), caddysVia)(w, r)
}

var flaggedAnswer = sessions(true)

// hasRightVersion takes the last reply. The engine calls each session flagged, so a token may have
// version 1 only where no question can be sent, as TestNoQuestionIsSentToAnUnknownPlace shows.
func (c *comparison) hasRightVersion(body string) bool {
	wasAsked := c.TakeQuestions() != nil
	c.flagged += strings.Count(body, "cseal2_")
	return !wasAsked || !strings.Contains(body, "cseal1_")
}

// browserHeaders are those of a page's fetch, but for the ones that name its origin.
var browserHeaders = []string{"Content-Type: application/json", "Accept: */*", BrowserEncodings, "Accept-Language: en-US,en;q=0.9", "Priority: u=1, i"}

var sampleHeaders = [][]string{nil, {password, "Pass: 1"}, {password, "Pass: 1", "X-Mark: 1"}, {appToken, "Pass: 1"}}

// run loads a site in one form, and sends every sample. Whatever the form and the warnings,
// a token that was minted with the key must come back sealed in the right version, and no content may be sealed.
func (c *comparison) run(site generatedSite, form form) *trial {
	t := c.load(site, form)
	client := &http.Client{Transport: new(http.Transport)}
	for _, path := range []string{"/", "/tenant", "/content/a/b", "/api/tenant", "/api/content/a/b", "/api/auth/x", "/app/x"} {
		for _, request := range [][2]string{{"GET", ""}, {"POST", signInBody}} {
			for _, headers := range sampleHeaders {
				r := NewRequest(c.T, request[0], "http://"+c.Addr+path, strings.NewReader(request[1]), slices.Concat(headers, browserHeaders)...)
				response, err := client.Do(r) //nolint:bodyclose // Finish closes it.
				if err != nil && strings.Contains(Logs.String(), "invalid WriteHeader code 0") {
					// Caddy's intercept panics if nothing after it answers.
					response = &http.Response{Body: http.NoBody}
				} else if err != nil {
					c.T.Fatalf("%v\n%s", err, site)
				}
				x, name := c.Finish(response), fmt.Sprint(request[0], " ", path, " ", headers)
				if fault := c.sealingFault(x.Body); fault != "" {
					c.T.Fatalf("%s got %s from:\n%s\n%s", name, fault, site.globals, strings.ReplaceAll(form(site), generatedMatchers, ""))
				}
				t.outcomes = append(t.outcomes, c.outcomeOf(name, x))
			}
		}
	}
	client.CloseIdleConnections()
	c.finish()
	return t
}

func (c *comparison) sealingFault(body string) string {
	switch {
	case strings.Contains(body, RawToken):
		return "a raw token"
	case strings.HasPrefix(body, engineReply) && strings.Contains(body, `"commit":"cseal`):
		return "sealed content"
	case !c.hasRightVersion(body):
		return "a token of version 1"
	default:
		return ""
	}
}

func (c *comparison) outcomeOf(request string, x Exchange) outcome {
	result := outcome{request: request, status: x.Status, body: x.Body}
	c.note(func(t *trial) {
		result.reached = strings.Join(t.reached, " ")
		t.reached = nil
		if strings.HasPrefix(x.Body, engineReply) && strings.Contains(x.Body, commitHash) {
			t.content++
		}
		if strings.HasPrefix(x.Body, engineReply) && SealedPattern.MatchString(x.Body) {
			result.body = SealedPattern.ReplaceAllString(x.Body, anyToken)
			t.sealed++
		}
	})
	return result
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
