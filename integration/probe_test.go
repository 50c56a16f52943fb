package integration

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// guaranteeRun counts how often each guarantee was put to the test.
type guaranteeRun struct {
	*comparison
	counts map[string]*checkCounts // by guarantee
	failed map[uint64]bool         // by seed
	waited bool                    // a flag question was repeated
	gone   int                     // how often a response route got the engine's 410
}

type checkCounts struct {
	held    int
	excused int // it failed, and the edge had warned of the cause
	bare    int // the log had no warning that could have been an excuse
}

// excuse is a cause of a failure that the operator has to mend, and the words of the warning about it.
type excuse struct {
	isCause bool // in this exchange, as far as the site and the request show
	warning []string
}

func because(isCause bool, warning ...string) excuse { return excuse{isCause, warning} }

// probe sends requests along one route of a generated site, for one guarantee.
type probe struct {
	*guaranteeRun
	seed       uint64
	site       generatedSite
	form       form
	isShortcut bool // the form is contember_proxy, which no layout can make leak the key or miss a request
	trial      *trial
	route      probeRoute
	guarantee  string
	stockFinds map[string]bool // by route and way in: behind reverse_proxy, the engine records the client
	last       string          // the exchange, for a failure's message
}

// probeRoute is what makes a request get to the engine.
type probeRoute struct {
	path    string
	headers []string
	isError bool // the edge is in an error route
}

func (r probeRoute) name() string { return fmt.Sprint(r.path, r.headers) }

// eachRoute loads a form of the site, and calls visit for two of the routes that lead to the engine.
func (p *probe) eachRoute(form form, visit func()) {
	p.form = form
	p.isShortcut = strings.Contains(form(p.site), "contember_proxy")
	p.trial = p.load(p.site, form)
	defer p.finish()
	paths := []string{"/tenant", "/api/tenant", "/content/a/b", "/api/auth/x"}
	var found int
	for i := 0; i < len(paths) && found < 2; i++ {
		for _, headers := range [][]string{{"Pass: 1"}, {"Pass: 1", password}} {
			p.route = probeRoute{path: paths[i], headers: headers}
			if r := p.exchange(PublicPeer, "").Upstream; r != nil {
				p.route.isError = isFromErrorRoute(r)
				found++
				visit()
				break
			}
		}
	}
}

func isFromErrorRoute(r *http.Request) bool {
	return startsWithStatus.MatchString(r.Header.Get("X-Error"))
}

var startsWithStatus = regexp.MustCompile(`^\d`)

// send is exchange for a site with an edge. A request that went around it is no test of a guarantee,
// and is returned as if it had got nowhere, with the status 0.
func (p *probe) send(peer, trailer string, headers ...string) Exchange {
	x := p.exchange(peer, trailer, append(slices.Clip(headers), "X-Contember-Client-Probe: 1")...)
	if r := x.Upstream; r != nil && (r.Header["X-Contember-Client-Probe"] != nil || r.Header[headerClientUserAgent] == nil) {
		if p.isShortcut || !slices.ContainsFunc(bypassWarnings(p.Upstream.Listener.Addr().String()), hasWarned) {
			p.fail("a request passed no edge")
		}
		return Exchange{}
	}
	return x
}

// exchange posts a sign-in, and undoes any compression of the reply as a client could. Headers come before
// those of the route, so that they count where only the first does.
func (p *probe) exchange(peer, trailer string, headers ...string) Exchange {
	headers = slices.Concat(headers, p.route.headers, browserHeaders, []string{"Transfer-Encoding: chunked"})
	if !slices.ContainsFunc(headers, func(line string) bool { return strings.HasPrefix(line, "Host:") }) {
		headers = append(headers, "Host: api.example.com")
	}
	if trailer != "" {
		name, _, _ := strings.Cut(trailer, ":")
		headers, trailer = append(headers, "Trailer: "+name), trailer+"\r\n"
	}
	conn := DialAs(p.T, p.Addr, peer)
	defer conn.Close()
	p.Take()
	_, _ = fmt.Fprintf(conn, "POST %s HTTP/1.1\r\n%s\r\n\r\n%x\r\n%s\r\n0\r\n%s\r\n", p.route.path, strings.Join(headers, "\r\n"), len(flaggedBody), flaggedBody, trailer)
	var raw bytes.Buffer
	response, err := http.ReadResponse(bufio.NewReader(io.TeeReader(conn, &raw)), nil) //nolint:bodyclose // Finish closes it.
	if err != nil {
		// With any proxy, Caddy's intercept panics if nothing after it answers, and can leave the first reply's length.
		if !strings.Contains(Logs.String(), "invalid WriteHeader code 0") && !strings.Contains(err.Error(), "multiple Content-Length") {
			p.fail(err.Error())
		}
		response = &http.Response{Body: io.NopCloser(&raw)}
	}
	x := p.Finish(response)
	for strings.HasPrefix(x.Body, "\x1f\x8b") {
		var plain bytes.Buffer
		if reader, err := gzip.NewReader(strings.NewReader(x.Body)); err == nil {
			_, _ = plain.ReadFrom(reader)
		}
		x.Body = plain.String()
	}
	p.last = fmt.Sprintf("%s sent %s %q\nand got %d %v %q", peer, p.route.path, headers, x.Status, x.Header, x.Body)
	if x.Upstream != nil {
		p.last += fmt.Sprint("\nthe engine got ", x.Upstream.RequestURI, x.Upstream.Header)
	}
	return x
}

// want fails unless the guarantee holds, or the edge has warned of the cause.
func (p *probe) want(holds bool, excuses ...excuse) {
	counts := p.counts[p.guarantee]
	logged := slices.DeleteFunc(slices.Clone(excuses), func(e excuse) bool { return !hasWarned(e.warning) })
	if len(logged) == 0 {
		counts.bare++
	}
	switch {
	case holds:
		counts.held++
	case slices.ContainsFunc(logged, func(e excuse) bool { return e.isCause }):
		counts.excused++
	default:
		p.fail(p.guarantee)
	}
}

// wantNoLeak is want for the other upstreams. A warning excuses only the one that it names.
func (p *probe) wantNoLeak() {
	var excuses []excuse
	for _, app := range p.others {
		address := app.Listener.Addr().String()
		for _, warning := range p.leakWarnings(address) {
			excuses = append(excuses, because(!p.isShortcut && slices.Contains(p.trial.leakedTo, address), warning...))
		}
	}
	p.want(p.trial.leakedTo == nil, excuses...)
}

// isServed reports whether a request passes an edge, and the client gets the reply. Some sites have answered before then.
func (p *probe) isServed(headers ...string) bool {
	x := p.send(PublicPeer, "", headers...)
	return x.Upstream != nil && x.Body != ""
}

// wantRefused is for a request that differs from one which is served only in what the edge must refuse.
func (p *probe) wantRefused(x Exchange, status int) {
	p.want(x.Upstream == nil && x.Status == status)
}

// hasWarned reports whether one warning so far has all of texts.
func hasWarned(texts []string) bool { return (&trial{warnings: warnings()}).warned(texts...) }

// fail reports the first failure of each site.
func (p *probe) fail(what string) {
	if site := p.site; !p.failed[p.seed] {
		site.text, p.failed[p.seed] = p.form(site), true
		p.T.Errorf("seed %d: %s\n%s\nwith the warnings %q\n%s", p.seed, what, p.last, warnings(), site)
	}
}

// mintedToken differs from RawToken, which is the session inside the stored tokens.
const mintedToken = "5555555555555555555555555555555555555555"

func mints(r *http.Request) bool {
	return r.URL.Path == "/tenant" && r.Header.Get(headerAuthorization) == backendKey
}

func isContent(r *http.Request) bool { return r.URL.Path == "/content/a/b" }

// serveSignIns is the engine. X-Reply stands for a query that has it fail, or repeat strings which look like tokens.
func serveSignIns(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	body := `{"data":{}}`
	lookalikes := []any{identity(1).token(), identity(2).token(), identity(3).token(), identity(4).token()}
	switch reply := r.Header.Get("X-Reply"); {
	case reply == "aliases":
		body = fmt.Sprintf(`{"errors":[{"path":[%q]}],"data":{%q:1,%q:1,%q:1}}`, lookalikes...)
	case reply == "values":
		body = fmt.Sprintf(`{"data":[%q,%q,%q,%q]}`, lookalikes...)
	case reply == "gone":
		ReplyStatus(http.StatusGone, body, caddysVia)(w, r)
		return
	case reply == "cut short" && mints(r):
		body = `{"token":"` + mintedToken + `"`
	case reply == "cut short" && isContent(r):
		body = contentReply[:len(contentReply)-1]
	case isContent(r):
		body = contentReply
	case mints(r):
		body = strings.Replace(SignInReply, RawToken, mintedToken, 1)
	}
	if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
		ReplyJSON(gzipped(body), "Content-Encoding: gzip", caddysVia)(w, r)
	} else {
		ReplyJSON(body, caddysVia)(w, r)
	}
}
