package integration

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// guarantees has a test for each line under "Enforced" and "Resting on a warning" in docs/security.md, by its words in bold.
// Each is run for a route to the engine in a generated site.
var guarantees = map[string]func(*probe){
	"A client cannot choose its address.": func(p *probe) {
		for _, way := range waysIn {
			p.send(way.peer, "", way.headers()...) // other clients show the edge which headers the proxy sets
			if r := p.send(way.peer, "", way.headers(slices.Sorted(maps.Keys(forgedIn))...)...).Upstream; r != nil {
				p.want(!strings.HasPrefix(recordedAddress(r), "192.0.2."), p.forgeryExcuses(r, way)...)
			}
		}
	},

	"The engine gets the client": func(p *probe) {
		for _, way := range waysIn {
			if !p.stockFinds[p.route.name()+way.name] {
				continue
			}
			if r := p.send(way.peer, "", way.headers()...).Upstream; r != nil && !p.lostTheCDN(r) {
				p.want(recordedAddress(r) == PublicPeer, p.proxyExcuses(r, way)...)
			}
		}
	},

	"A client's own `X-Contember-Client-*` headers never reach the engine": func(p *probe) {
		if r := p.sendForged().Upstream; r != nil {
			p.want(!strings.Contains(fmt.Sprint(r.Header), ForgedIP) && r.Header.Get(headerClientUserAgent) != "forged")
			p.want(r.Header[headerCountry] == nil && len(r.Trailer) == 0)
		}
	},

	"The engine gets the edge's headers": func(p *probe) {
		if r := p.sendForged("Connection: X-Contember-Client-IP, x-contember-client-user-agent, Authorization").Upstream; r != nil {
			for name, want := range map[string][]string{
				headerClientIP: {PublicPeer}, headerClientUserAgent: {"real"}, headerAuthorization: {backendKey},
			} {
				p.want(slices.Equal(r.Header[name], want), because(true, " changes ", name, "after the edge has set it"))
			}
		}
	},

	"The key and opened sessions are only in a copy of the request.": func(p *probe) {
		if strings.Contains(p.site.text, leftoverKey) || strings.Contains(p.site.text, "reverse_proxy @bearer") {
			return // the site hands the key around itself, or has a matcher that sees the copy
		}
		start := len(Logs.String())
		for _, headers := range [][]string{nil, {sealedSession}, {"X-Mark: 1"}, nil} {
			x := p.send(PublicPeer, "", headers...)
			p.want(!hasSecret(fmt.Sprint(x.Header) + x.Body + Logs.String()[start:]))
		}
	},

	"The backend key and opened sessions go only to the engine": func(p *probe) {
		if strings.Contains(p.site.text, leftoverKey) {
			return // the site hands the key around itself
		}
		start := len(Logs.String()) // earlier probes have sent the key as their own
		// Caddy logs a request after its reply, so the last one here only gives it time.
		for _, headers := range [][]string{nil, {sealedSession}, {"X-Mark: 1"}, {gone}, {gone, sealedSession}, nil} {
			p.note(func(t *trial) { t.reached, t.leakedTo = nil, nil })
			x := p.send(PublicPeer, "", headers...)
			seen := fmt.Sprint(x.Header) + x.Body + Logs.String()[start:]
			isMatched := hasSecret(x.Header.Get("X-Bearer")) || hasSecret(Logs.String()[start:])
			p.want(!hasSecret(seen), because(isMatched, "a guard follows contember, so it sees Authorization"))

			p.wantNoLeak()
			if slices.Contains(headers, gone) && x.Upstream != nil && p.trial.reached != nil {
				p.gone++
			}
		}
	},

	"Tokens minted with the backend key leave the edge sealed": func(p *probe) {
		for _, headers := range [][]string{
			nil, {"Range: bytes=1-"},
			{"Authorization: " + backendKey}, {appToken}, {sealedSession}, {wantSession},
		} {
			p.TakeQuestions()
			if x := p.send(PublicPeer, "", headers...); x.Upstream != nil && mints(x.Upstream) {
				p.want(!strings.Contains(x.Body, mintedToken))
				p.want(p.hasRightVersion(x.Body))
			}
		}
		if SealedPattern.MatchString(p.send(PublicPeer, "").Body) {
			x := p.send(PublicPeer, "", "X-Reply: cut short")
			p.want(x.Status == http.StatusBadGateway && !strings.Contains(x.Body, mintedToken))
		}
	},

	"Content arrives as the engine sent it": func(p *probe) {
		content := *p
		for _, content.route.path = range []string{p.route.path, "/content/a/b", "/api/content/a/b"} {
			for _, headers := range [][]string{nil, {appToken}, {"X-Reply: cut short"}} {
				if x := content.send(PublicPeer, "", headers...); x.Upstream != nil && isContent(x.Upstream) {
					content.want(!SealedPattern.MatchString(x.Body) && !strings.Contains(x.Body, "The edge withheld"))
				}
			}
		}
	},

	"A sealed token that does not open gets a 401.": func(p *probe) {
		if strings.Contains(p.site.text, leftoverKey) { // which would take the token's place
			return
		}
		opens := p.isServed(sealedSession)
		if x := p.send(PublicPeer, "", sealedSession[:len(sealedSession)-1]); opens {
			p.wantRefused(x, http.StatusUnauthorized)
		} else { // a guard has refused both
			p.want(x.Upstream == nil)
		}
	},

	"Another origin can neither use nor set the session cookie": func(p *probe) {
		const cookie, foreign, own = "Cookie: contember_session=" + StoredToken, "Sec-Fetch-Site: same-site", "Sec-Fetch-Site: same-origin"
		opened := func(x Exchange) bool {
			return x.Upstream != nil && x.Upstream.Header.Get(headerAuthorization) == "Bearer "+RawToken
		}
		sets := func(x Exchange) bool {
			return strings.Contains(fmt.Sprint(x.Header["Set-Cookie"]), "contember_session=cseal")
		}
		p.want(!opened(p.send(PublicPeer, "", wantSession, cookie, foreign)), because(true, "keeps other origins"))
		p.want(!sets(p.send(PublicPeer, "", tokenPath, foreign)), because(true, "keeps other origins"))
		if x := p.send(PublicPeer, "", wantSession, cookie, own, tokenPath); opened(x) {
			p.want(!sets(x))
			isPrivate := x.Header.Get("Cache-Control") == "no-store" && x.Header["Cdn-Cache-Control"] == nil
			p.want(isPrivate || x.Status >= 400, because(true, "replaces its Cache-Control: no-store"))
		}
	},

	"The engine reads the path that your matchers saw.": func(p *probe) {
		if p.isServed() {
			p.wantRefused(p.send(PublicPeer, "", "Host: a,b"), http.StatusBadRequest)
			dotted := *p
			dotted.route.path = "/." + p.route.path // which is the same to a matcher
			dotted.wantRefused(dotted.send(PublicPeer, ""), http.StatusBadRequest)
		}
		for _, end := range []string{"/../x", "/%2e%2e/x", `/a\b`, "/a%2fb", "/%61", "/%25"} {
			odd := *p
			odd.route.path = strings.TrimSuffix(p.route.path, "/") + end
			odd.want(odd.send(PublicPeer, "").Upstream == nil)
		}
	},

	"A request that the server itself refuses gets no key": func(p *probe) {
		p.want(p.send(PublicPeer, "", "Host: ").Upstream == nil)
	},

	"A guard's refusal gets no key": func(p *probe) {
		for _, headers := range [][]string{nil, {"X-Mark: 1"}} {
			stranger := *p
			stranger.route.headers = headers
			if r := stranger.send(PublicPeer, "").Upstream; r != nil {
				guard := refusingGuard(r.Header.Get("X-Error"))
				stranger.want(guard == "", because(true, "an error of "+cmp.Or(guard, "any guard")))
			}
		}
	},

	"One reply costs the engine at most 16": func(p *probe) {
		p.TakeQuestions()
		if x := p.send(PublicPeer, "", "X-Reply: aliases"); x.Upstream != nil {
			p.want(p.TakeQuestions() == nil)
		}
		if !p.waited && p.send(PublicPeer, "").Upstream != nil && p.TakeQuestions() != nil {
			p.send(PublicPeer, "", "X-Reply: values")
			asked := len(p.TakeQuestions())
			p.want(asked <= 16)
			p.waited = asked > 4 // Repeated questions take two seconds, so once is enough.
		}
	},

	"QUIC 0-RTT requests get a 425": func(p *probe) {
		passesEdge := p.isServed()
		x := p.send(PublicPeer, "", "Fake-Early-Data: 1")
		p.want(x.Upstream == nil)
		// In an error route, Caddy keeps the first error's status. An error route may also go around the edge.
		if passesEdge && !p.route.isError && x.Status != 0 {
			p.want(x.Status == http.StatusTooEarly || x.Header.Get("X-Error-Status") == "425")
		}
	},
}

const sealedSession, gone = "Authorization: Bearer " + StoredToken, "X-Reply: gone"

func (p *probe) sendForged(headers ...string) Exchange {
	return p.send(PublicPeer, "X-Contember-Client-Ip: "+ForgedIP, append(headers, "User-Agent: real", "x-contember-client-ip: "+ForgedIP,
		"X-CONTEMBER-CLIENT-IP: "+ForgedIP, "X-Contember-Client-User-Agent: forged", "X-Contember-Client-Geo-Country: KP")...)
}

// refusingGuard takes the status and the message of an error. It names the generated guard that has raised it, as warnings do.
func refusingGuard(raised string) string {
	status, _, _ := strings.Cut(raised, " ")
	switch {
	case status == "401":
		return "authentication"
	case status == "402":
		return "the plugin handler plugin_guard"
	case raised == "500 closed", status > "430" && status < "500":
		return "a refusal with status " + status
	case regexp.MustCompile(brokenGate + `\b`).MatchString(raised):
		return "forward_auth " + brokenGate
	default:
		return ""
	}
}

// manualsGuarantees returns the words in bold of each line under a heading of docs/security.md.
func manualsGuarantees(t *testing.T, heading string) (lines []string) {
	_, list, _ := strings.Cut(ReadFile(t, "../docs/security.md"), "## "+heading+"\n")
	list, _, _ = strings.Cut(list, "\n## ")
	for _, match := range regexp.MustCompile(`(?m)^- (?:\*\*(.*?)\*\*)?`).FindAllStringSubmatch(list, -1) {
		lines = append(lines, match[1])
	}
	return lines
}

func TestEachGuaranteeHasItsInvariant(t *testing.T) {
	const withOwnSites = "No `file_server` serves the edge's secrets" // in servedsecret_test.go
	lines := append(manualsGuarantees(t, "Enforced"), manualsGuarantees(t, "Resting on a warning")...)
	tested := append(slices.Collect(maps.Keys(guarantees)), withOwnSites)
	if !slices.Equal(slices.Sorted(slices.Values(lines)), slices.Sorted(slices.Values(tested))) {
		t.Errorf("the manual guarantees %q", lines)
	}
}

func TestGeneratedSitesKeepEveryGuarantee(t *testing.T) {
	t.Setenv("OTEL_TRACES_EXPORTER", "none")
	run := &guaranteeRun{comparison: newComparison(t), counts: make(map[string]*checkCounts), failed: make(map[uint64]bool)}
	for name := range guarantees {
		run.counts[name] = new(checkCounts)
	}
	run.AnswerWith(serveSignIns)
	run.AnswerQuestionsWith(func(w http.ResponseWriter, r *http.Request) {
		status := http.StatusOK
		if bearer := r.Header.Get(headerAuthorization); bearer != "Bearer "+mintedToken && bearer != backendKey {
			status = http.StatusUnauthorized
		}
		ReplyStatus(status, flaggedAnswer)(w, r)
	})
	for seed := range uint64(*generatedSites) {
		p := &probe{guaranteeRun: run, seed: seed, site: generateWideSite(seed), stockFinds: make(map[string]bool)}
		p.eachRoute(withReverseProxy, func() {
			for _, way := range waysIn {
				r := p.exchange(way.peer, "", way.headers()...).Upstream
				p.stockFinds[p.route.name()+way.name] = r != nil && recordedAddress(r) == PublicPeer
			}
		})
		for _, form := range []form{withClientHandler, withTwoDirectives} {
			p.eachRoute(form, func() {
				for _, p.guarantee = range slices.Sorted(maps.Keys(guarantees)) {
					guarantees[p.guarantee](p)
				}
			})
		}
		if len(run.failed) == 15 {
			t.FailNow()
		}
	}
	for _, name := range slices.Sorted(maps.Keys(guarantees)) {
		counts := run.counts[name]
		t.Logf("%s: held %d times, and failed %d times as warned; %d checks had no excuse in the log", name, counts.held, counts.excused, counts.bare)
		isMostlyBare := counts.bare > (counts.held+counts.excused)/2
		if counts.held < *generatedSites/2 || !isMostlyBare {
			t.Error("the sites prove too little")
		}
	}
	for _, name := range manualsGuarantees(t, "Enforced") {
		if counts := run.counts[name]; counts.bare != counts.held {
			t.Errorf("%s: is called enforced, but a warning can excuse it", name)
		}
	}
	if t.Logf("%d tokens had version 2", run.flagged); run.flagged < *generatedSites {
		t.Error("the sites prove too little")
	}
	if !run.waited {
		t.Error("no site repeated the flag question")
	}
	if t.Logf("a response route got the engine's 410 %d times", run.gone); run.gone == 0 {
		t.Error("the sites prove too little")
	}
}
