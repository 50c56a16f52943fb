package integration

import (
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// guarantees has a test for each line under "Guaranteed" in docs/security.md, by its words in bold.
// Each is run for a route to the engine in a generated site.
var guarantees = map[string]func(*probe){
	"A client cannot choose its address.": func(p *probe) {
		for _, way := range waysIn {
			if x := p.send(way.peer, "", way.headers...); x.Upstream != nil {
				p.want(recordedAddress(x.Upstream) != ForgedIP, "trusts every address", "changes X-Forwarded-For", "changes X-Contember-Client-Ip")
			}
		}
	},

	"The engine gets the client": func(p *probe) {
		for _, way := range waysIn {
			if !p.stockFinds[p.route.name()+way.name] {
				continue
			}
			if x := p.send(way.peer, "", way.headers...); x.Upstream != nil {
				p.want(recordedAddress(x.Upstream) == PublicPeer, "trusts every address", "changes X-Forwarded-For", "not the header that is read",
					"private peer that is not trusted", "looks like a proxy's", "unused: trusted_proxies", "trusted_proxies has no effect",
					"sets X-Contember-Client-IP", "no reverse_proxy follows")
			}
		}
	},

	"A client cannot forge or remove the edge's headers": func(p *probe) {
		x := p.send(PublicPeer, "X-Contember-Client-Ip: "+ForgedIP, "User-Agent: real", "x-contember-client-ip: "+ForgedIP, "X-CONTEMBER-CLIENT-IP: "+ForgedIP,
			"X-Contember-Client-User-Agent: forged", "X-Contember-Client-Geo-Country: KP",
			"Connection: X-Contember-Client-IP, x-contember-client-user-agent, Authorization")
		if r := x.Upstream; r != nil {
			got := fmt.Sprint(r.Header[headerClientIP], r.Header[headerClientUserAgent], r.Header[headerCountry], r.Header[headerAuthorization], len(r.Trailer))
			p.want(got == fmt.Sprint("[", PublicPeer, "] [real] [] [", backendKey, "] 0"), "after the edge has set it")
		}
	},

	"The backend key and opened sessions go only to the next handler.": func(p *probe) {
		if strings.Contains(p.site.text, BackendKey) {
			return // the site hands the key around itself
		}
		start := len(Logs.String()) // earlier probes have sent the key as their own
		p.note(func(t *trial) { t.leakedTo = nil })
		// Caddy logs a request after its reply, so the last one here only gives it time.
		for _, headers := range [][]string{nil, {"Authorization: Bearer " + StoredFlaggedToken}, {"X-Mark: 1"}, nil} {
			x := p.send(PublicPeer, "", headers...)
			seen := fmt.Sprint(x.Header) + x.Body + Logs.String()[start:]
			p.want(!strings.Contains(seen, BackendKey) && !strings.Contains(seen, RawToken), "log_credentials")
		}
		p.want(p.trial.leakedTo == nil, append([]string{"backend key goes to"}, layoutFaults...)...)
	},

	"Tokens minted with the backend key leave the edge sealed": func(p *probe) {
		for _, headers := range [][]string{
			nil, {"Range: bytes=1-"},
			{"Authorization: " + backendKey}, {"Authorization: Bearer " + OtherKey}, {"Authorization: Bearer " + StoredToken},
		} {
			if x := p.send(PublicPeer, "", append(headers, "Accept-Encoding: gzip")...); x.Upstream != nil && mints(x.Upstream) {
				p.want(!strings.Contains(x.Body, mintedToken))
			}
		}
	},

	"A sealed token that does not open gets a 401.": func(p *probe) {
		if !strings.Contains(p.site.text, leftoverKey) { // which would take the token's place
			p.want(p.send(PublicPeer, "", "Authorization: Bearer "+StoredToken[:102]).Upstream == nil)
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
		p.want(!opened(p.send(PublicPeer, "", wantSession, cookie, foreign)), "keeps other origins")
		p.want(!sets(p.send(PublicPeer, "", tokenPath, foreign)), "keeps other origins")
		if x := p.send(PublicPeer, "", wantSession, cookie, own, tokenPath); opened(x) {
			p.want(!sets(x))
			p.want(x.Header.Get("Cache-Control") == "no-store" && x.Header["Cdn-Cache-Control"] == nil || x.Status >= 400, "Cache-Control: no-store")
		}
	},

	"The engine reads the path that your matchers saw.": func(p *probe) {
		p.want(p.send(PublicPeer, "", "Host: a,b").Upstream == nil)
		for _, end := range []string{"/../x", "/%2e%2e/x", `/a\b`, "/a%2fb", "/%61", "/%25"} {
			odd := *p
			odd.route.path = strings.TrimSuffix(p.route.path, "/") + end
			odd.want(odd.send(PublicPeer, "").Upstream == nil)
		}
	},

	"A guard's refusal gets no key": func(p *probe) {
		p.want(p.send(PublicPeer, "", "Host: ").Upstream == nil)
		for _, headers := range [][]string{nil, {"X-Mark: 1"}} {
			stranger := *p
			stranger.route.headers = headers
			if r := stranger.send(PublicPeer, "").Upstream; r != nil {
				stranger.want(!guardsError.MatchString(r.Header.Get("X-Error")), "an error of authentication", "an error of forward_auth",
					"an error of a refusal", "an error of the plugin handler plugin_guard")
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
		p.want(p.send(PublicPeer, "", "Fake-Early-Data: 1").Upstream == nil)
	},
}

// guardsError matches the status and the message of an error that a generated guard has raised.
var guardsError = regexp.MustCompile(`^(40[12]|4[3-9]\d|500 closed)|` + brokenGate + `\b`)

// waysIn are the ways by which the client at PublicPeer arrives. It always claims ForgedIP.
var waysIn = []struct {
	name, peer string
	headers    []string
}{
	{"directly", PublicPeer, []string{"X-Forwarded-For: " + ForgedIP, "CF-Connecting-IP: " + ForgedIP, "X-Real-IP: " + ForgedIP, "X_Contember_Client_IP: " + ForgedIP}},
	{"through one proxy", innerProxy, []string{"X-Forwarded-For: " + ForgedIP + ", " + PublicPeer}},
	{"through two", innerProxy, []string{"X-Forwarded-For: " + ForgedIP + ", " + PublicPeer + ", " + outerProxy}},
	{"through a CDN", cdnProxy, []string{"X-Forwarded-For: " + ForgedIP + ", " + PublicPeer, "CF-Connecting-IP: " + PublicPeer}},
}

func TestEachGuaranteeHasItsInvariant(t *testing.T) {
	_, list, _ := strings.Cut(ReadFile(t, "../docs/security.md"), "## Guaranteed\n")
	list, _, _ = strings.Cut(list, "\n## ")
	var lines []string
	for _, match := range regexp.MustCompile(`(?m)^- (?:\*\*(.*?)\*\*)?`).FindAllStringSubmatch(list, -1) {
		lines = append(lines, match[1])
	}
	if slices.Sort(lines); !slices.Equal(lines, slices.Sorted(maps.Keys(guarantees))) {
		t.Errorf("the manual guarantees %q", lines)
	}
}

func TestGeneratedSitesKeepEveryGuarantee(t *testing.T) {
	t.Setenv("OTEL_TRACES_EXPORTER", "none")
	run := &guaranteeRun{comparison: newComparison(t), held: make(map[string]int), warned: make(map[string]int), failed: make(map[uint64]bool)}
	run.AnswerWith(serveSignIns)
	run.AnswerQuestionsWith(func(w http.ResponseWriter, r *http.Request) {
		if bearer := r.Header.Get(headerAuthorization); bearer != "Bearer "+mintedToken && bearer != backendKey {
			w.WriteHeader(http.StatusUnauthorized)
		}
		_, _ = fmt.Fprint(w, sessions(true))
	})
	for seed := range uint64(*generatedSites) {
		p := &probe{guaranteeRun: run, seed: seed, site: generateWideSite(seed), stockFinds: make(map[string]bool)}
		p.eachRoute(withReverseProxy, func() {
			for _, way := range waysIn {
				r := p.exchange(way.peer, "", way.headers...).Upstream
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
		if len(run.failed) == 5 {
			t.FailNow()
		}
	}
	for _, name := range slices.Sorted(maps.Keys(guarantees)) {
		t.Logf("%s: held %d times, and failed %d times with a warning", name, run.held[name], run.warned[name])
		if run.held[name] < *generatedSites/2 || run.warned[name] > run.held[name] {
			t.Error("the sites prove too little")
		}
	}
	if !run.waited {
		t.Error("no site repeated the flag question")
	}
}
