package integration

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

var generatedSites = flag.Int("sites", 160, "how many sites TestContemberProxyStandsInForReverseProxy generates")

// comparison has the upstreams of the generated sites. Each answers with its own address.
type comparison struct {
	*Edge
	others []*httptest.Server
	names  *strings.Replacer
}

func newComparison(t *testing.T) *comparison {
	c := &comparison{Edge: StartSite(t, "")}
	c.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		status := http.StatusOK
		if r.Method == http.MethodGet && r.URL.Path == "/content/a/b" {
			status = http.StatusGone // for handle_response
		}
		ReplyStatus(status, fmt.Sprintf("engine got %s, with a body: %t", r.URL.Path, len(body) > 0), "Content-Type: text/plain")(w, r)
	})
	names := []string{"DEAD", DeadAddr}
	for _, name := range []string{"APP1", "APP2", "GATE"} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			if strings.Contains(fmt.Sprint(r.Header), BackendKey) {
				t.Errorf("%s got the backend key at %s", name, r.URL)
			}
			if name == "GATE" && r.Header["Pass"] == nil {
				w.WriteHeader(http.StatusProxyAuthRequired)
			}
			_, _ = fmt.Fprint(w, r.Context().Value(http.LocalAddrContextKey), " got ", r.URL.Path)
		}))
		t.Cleanup(server.Close)
		c.others, names = append(c.others, server), append(names, name, server.Listener.Addr().String())
	}
	c.names = strings.NewReplacer(names...)
	return c
}

// outcome is what became of one sample request.
type outcome struct {
	request string
	status  int
	body    string
}

// run loads a generated site with one of the two directives, and sends every sample.
func (c *comparison) run(globals, site, directive, options string) (outcomes []outcome) {
	Logs.Reset()
	c.Load(WithGlobals(globals, Config("", c.names.Replace(strings.NewReplacer("PROXY", directive, "OPTIONS", options).Replace(site)))))
	client := &http.Client{Transport: new(http.Transport)}
	for _, path := range []string{"/", "/tenant", "/content/a/b", "/api/tenant", "/api/auth/x", "/app/x"} {
		for _, request := range [][2]string{{"GET", ""}, {"POST", signInBody}} {
			for _, headers := range [][]string{nil, {password, "Pass: 1"}, {password, "Pass: 1", "X-Mark: 1"}} {
				r := NewRequest(c.T, request[0], "http://"+c.Addr+path, strings.NewReader(request[1]), append(headers, "Content-Type: application/json")...)
				response, err := client.Do(r) //nolint:bodyclose // Finish closes it.
				if err != nil {
					c.T.Fatal(err)
				}
				x := c.Finish(response)
				outcomes = append(outcomes, outcome{fmt.Sprint(request[0], " ", path, " ", headers), x.Status, x.Body})
			}
		}
	}
	// Caddy keeps an old config's idle connections open.
	client.CloseIdleConnections()
	for _, server := range append(c.others, c.Upstream) {
		server.CloseClientConnections()
	}
	return outcomes
}

// namedRoutesAsWritten is an exception that the manual names. Caddy drops all but the first
// directive of a named route that has no matcher, unless one of ours is among them. This
// gives a matcher to each of those that has the proxy under test at its top level.
func namedRoutesAsWritten(site string) string {
	parts := strings.Split(site, "\n&(")
	for i, route := range parts[1:] {
		var depth int
		for line := range strings.Lines(route) {
			if depth += strings.Count(line, "{") - strings.Count(line, "}"); depth == 2 && strings.HasPrefix(line, "PROXY") {
				parts[i+1] = strings.Replace(route, "\n", "\nvars /never a b\n", 1)
			}
		}
	}
	return strings.Join(parts, "\n&(")
}

// explains reports whether a warning names what the control did with a request.
func explains(warning string, control outcome, hasErrorRoute bool) bool {
	lostGuard, lostProxy := strings.Contains(warning, "skip that guard"), strings.Contains(warning, "sorts before every reverse_proxy") || strings.Contains(warning, "no request gets to")
	address, _, _ := strings.Cut(control.body, " got ")
	switch {
	case strings.Contains(warning, "moves reverse_proxy forwards"), strings.Contains(warning, "rewritten path"):
		return true
	case strings.Contains(warning, "uses up the body"):
		return strings.HasPrefix(control.request, "POST") && strings.Contains(control.request, "/tenant")
	case hasErrorRoute: // it can turn any refusal into any other outcome
		return lostGuard || lostProxy
	case control.status == http.StatusOK:
		return lostProxy && strings.Contains(warning, address)
	default:
		return lostGuard
	}
}

// Each sample request must end as it does with reverse_proxy, unless the load has named
// the difference, and no other upstream may ever see the key.
func TestContemberProxyStandsInForReverseProxy(t *testing.T) {
	SetLogLevel(t, "INFO")
	c := newComparison(t)
	var same, named, warnedInVain, toEngine int
	for seed := range uint64(*generatedSites) {
		globals, site := generateSite(seed)
		control := c.run(globals, site, "reverse_proxy", "")
		got, messages := c.run(globals, site, "contember_proxy", flagSessions), logged("warn", "info")
		if !slices.Equal(got, control) {
			control = c.run(globals, namedRoutesAsWritten(site), "reverse_proxy", "")
		}
		for i, want := range control {
			if strings.HasPrefix(got[i].body, "engine") {
				toEngine++
			}
			if got[i] != want && !slices.ContainsFunc(messages, func(w string) bool { return explains(w, want, strings.Contains(site, "handle_errors")) }) {
				t.Errorf("reverse_proxy gives %v\ncontember_proxy gives %v\nand warns %q", want, got[i], messages)
				break
			}
		}
		if t.Failed() {
			t.Fatalf("seed %d:\n%s\n%s", seed, globals, strings.ReplaceAll(site, generatedMatchers, ""))
		}
		if !slices.Equal(got, control) {
			named++
		} else if same++; slices.ContainsFunc(messages, func(w string) bool { return explains(w, outcome{}, true) }) {
			warnedInVain++
		}
	}
	t.Logf("%d sites behaved the same (%d despite a warning), and %d differed as the load said", same, warnedInVain, named)
	// Warnings on every site would excuse anything.
	if same < 4*named || named == 0 || warnedInVain > same/3 || toEngine < 5**generatedSites {
		t.Errorf("the sites prove too little; %d requests got to the engine", toEngine)
	}
}
