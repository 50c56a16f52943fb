package integration

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// guaranteeRun counts how often each guarantee was put to the test.
type guaranteeRun struct {
	*comparison
	held, warned map[string]int
	failed       map[uint64]bool // by seed
	waited       bool
}

// probe sends requests along one route of a generated site, for one guarantee.
type probe struct {
	*guaranteeRun
	seed       uint64
	site       generatedSite
	form       form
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
}

func (r probeRoute) name() string { return fmt.Sprint(r.path, r.headers) }

// eachRoute loads a form of the site, and calls visit for two of the routes that lead to the engine.
func (p *probe) eachRoute(form form, visit func()) {
	p.form, p.trial = form, p.load(p.site, form)
	defer p.finish()
	paths := []string{"/tenant", "/api/tenant", "/content/a/b", "/api/auth/x"}
	var found int
	for i := 0; i < len(paths) && found < 2; i++ {
		for _, headers := range [][]string{{"Pass: 1"}, {"Pass: 1", password}} {
			if p.route = (probeRoute{paths[i], headers}); p.exchange(PublicPeer, "").Upstream != nil {
				found++
				visit()
				break
			}
		}
	}
}

// The two directives can be laid out so that a request passes no edge, and then one of these is logged.
var layoutFaults = []string{"without passing contember", "no reverse_proxy follows", "no request gets to"}

// send is exchange for a site with an edge. A request that went around it is no test of a guarantee,
// and is returned as if it had got nowhere.
func (p *probe) send(peer, trailer string, headers ...string) Exchange {
	x := p.exchange(peer, trailer, append(slices.Clip(headers), "X-Contember-Client-Probe: 1")...)
	if r := x.Upstream; r != nil && (r.Header["X-Contember-Client-Probe"] != nil || r.Header[headerClientUserAgent] == nil) {
		if !p.hasWarned(layoutFaults) {
			p.fail("a request passed no edge")
		}
		return Exchange{}
	}
	return x
}

// exchange posts a sign-in, and undoes any compression of the reply as a client could. Headers come before
// those of the route, so that they count where only the first does.
func (p *probe) exchange(peer, trailer string, headers ...string) Exchange {
	headers = slices.Concat(headers, p.route.headers, []string{"Content-Type: application/json", "Transfer-Encoding: chunked"})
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

// want fails unless the guarantee holds, or the edge has warned with one of these texts.
func (p *probe) want(holds bool, warnings ...string) {
	switch {
	case holds:
		p.held[p.guarantee]++
	case p.hasWarned(warnings):
		p.warned[p.guarantee]++
	default:
		p.fail(p.guarantee)
	}
}

func (p *probe) hasWarned(texts []string) bool {
	logged := strings.Join(warnings(), "")
	return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(logged, text) })
}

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

// serveSignIns is the engine. X-Reply stands for a query that has it repeat strings which look like tokens.
func serveSignIns(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	body := `{"data":{}}`
	lookalikes := []any{identity(1).token(), identity(2).token(), identity(3).token(), identity(4).token()}
	switch reply := r.Header.Get("X-Reply"); {
	case reply == "aliases":
		body = fmt.Sprintf(`{"errors":[{"path":[%q]}],"data":{%q:1,%q:1,%q:1}}`, lookalikes...)
	case reply == "values":
		body = fmt.Sprintf(`{"data":[%q,%q,%q,%q]}`, lookalikes...)
	case mints(r):
		body = strings.Replace(SignInReply, RawToken, mintedToken, 1)
	}
	if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
		ReplyJSON(gzipped(body), "Content-Encoding: gzip")(w, r)
	} else {
		ReplyJSON(body)(w, r)
	}
}

// recordedAddress is the engine's rule, for a request from loopback.
func recordedAddress(r *http.Request) string {
	var socket string
	for entry := range strings.SplitSeq(strings.Join(r.Header[headerForwardedFor], ","), ",") {
		if addr, err := netip.ParseAddr(strings.TrimSpace(entry)); err == nil && !addr.IsPrivate() && !netip.MustParsePrefix(cdnRange).Contains(addr) {
			socket = addr.String()
		}
	}
	if r.Header.Get(headerAuthorization) == backendKey {
		return cmp.Or(r.Header.Get(headerClientIP), socket)
	}
	return socket
}
