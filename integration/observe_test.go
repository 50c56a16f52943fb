package integration

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func scrape(e *Edge) map[string]float64 {
	values := make(map[string]float64)
	for line := range strings.Lines(e.Send(PublicPeer, "GET /metrics").Body) {
		if line, ours := strings.CutPrefix(strings.TrimSpace(line), "caddy_contember_"); ours {
			name, value, _ := strings.Cut(line, " ")
			values[name], _ = strconv.ParseFloat(value, 64)
		}
	}
	return values
}

func TestMetrics(t *testing.T) {
	site := "handle /metrics {\nmetrics\n}\nhandle /keyless {\n" + Proxied("") + "}\nhandle {\n" + Proxied(cookieMode+"client_tokens pass") + "}"
	e := StartSite(t, site)
	before := scrape(e)

	sealed := e.SignIn()
	e.From(PrivatePeer, "Authorization: Bearer "+sealed, "X-Forwarded-For: "+PublicPeer)
	e.From(PublicPeer, "Authorization: Bearer "+sealed[:50])
	e.From(PublicPeer, wantSession, "Cookie: contember_session="+sealed)
	e.From(PrivatePeer, wantSession)
	e.Load(Config("", site))
	e.From(PrivatePeer, "Authorization: Bearer own", "X-Forwarded-For: unknown")
	e.Send(PublicPeer, "GET /keyless", "X-Contember-Client-IP: 1", "X-Contember-Client-Other: 1")
	e.Send(PublicPeer, "GET //tenant")
	e.Post(flaggedBody)
	e.AnswerWith(ReplyStatus(401, `{`))
	e.From(PublicPeer)

	got := scrape(e)
	if len(got) != 6*4+8+3 {
		t.Errorf("%d series", len(got))
	}
	for name := range got {
		if got[name] -= before[name]; got[name] == 0 {
			delete(got, name)
		}
	}
	want := map[string]float64{
		`requests_total{credential="backend_key",source="untrusted_peer"}`: 3,
		`requests_total{credential="sealed",source="header"}`:              1,
		`requests_total{credential="sealed",source="untrusted_peer"}`:      1,
		`requests_total{credential="cookie",source="untrusted_peer"}`:      1,
		`requests_total{credential="none",source="trusted_peer"}`:          1,
		`requests_total{credential="client",source="unreadable_chain"}`:    1,
		`requests_total{credential="untouched",source="untrusted_peer"}`:   1,

		"forged_headers_total":                   2,
		"unreadable_chains_total":                1,
		"unroutable_requests_total":              1,
		`flag_questions_total{answer="unknown"}`: 1,
		"tokens_sealed_total":                    2,
		"tokens_rejected_total":                  1,
		"backend_key_rejections_total":           1,
		"replies_blocked_total":                  1,
	}
	if !maps.Equal(got, want) {
		t.Errorf("got  %v\nwant %v", got, want)
	}
}

func TestDebugLineSaysWhy(t *testing.T) {
	StartEdge(t, WithKey).From(PrivatePeer, "X-Forwarded-For: "+PublicPeer)
	line := LogLine(t, "resolved client")
	for _, want := range []string{`"level":"debug"`, `"client_ip":"` + PublicPeer, `"peer":"` + PrivatePeer, "rightmost untrusted", `"credential":"backend_key"`} {
		if !strings.Contains(line, want) {
			t.Errorf("no %s in %s", want, line)
		}
	}
}

func TestWarningsAreRateLimited(t *testing.T) {
	e := StartEdge(t, WithKey+"client_tokens pass")
	e.AnswerWith(ReplyStatus(401, `{`))
	wantEach := func(n int) {
		t.Helper()
		for _, warning := range []string{"unreadable client address", "rejected the backend key", "withheld a reply"} {
			if got := strings.Count(Logs.String(), warning); got != n {
				t.Errorf("%q was logged %d times, want %d", warning, got, n)
			}
		}
	}
	e.From(PublicPeer, "X-Forwarded-For: unknown", "Authorization: Bearer own")
	wantEach(0)
	for range 20 {
		e.From(PrivatePeer, "X-Forwarded-For: unknown")
	}
	wantEach(1)
	WantNoSecret(t, Logs.String())
}

func TestOnlyTheEngineRejectsCredentials(t *testing.T) {
	for _, site := range []string{"respond 401\n" + Proxied(cookieMode), Shortcut(cookieMode + "handle_response {\nrespond 401\n}")} {
		e := StartEdge(t, cookieMode)
		cookie := "Cookie: contember_session=" + e.SignIn()
		e.Load(Config("", site))
		e.From(PublicPeer, wantSession, cookie).WantNoCookie()
		if x := e.From(PublicPeer); x.Status != 401 || strings.Contains(Logs.String(), "rejected the backend key") {
			t.Errorf("%s\nanswered %d, or was taken for the engine", site, x.Status)
		}
	}
}

// logged returns the handler's lines so far, at any of levels.
func logged(levels ...string) (lines []string) {
	for line := range strings.Lines(Logs.String()) {
		if strings.Contains(line, `"logger":"http.handlers.contember`) &&
			slices.ContainsFunc(levels, func(level string) bool { return strings.Contains(line, `"level":"`+level+`"`) }) {
			lines = append(lines, line)
		}
	}
	return lines
}

func warnings() []string { return logged("warn") }

// wantWarning checks for exactly one warning with all of texts in it, or with no
// texts for none.
func wantWarning(t *testing.T, texts ...string) {
	t.Helper()
	got := warnings()
	if len(got) != min(len(texts), 1) || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(got[0], text) }) {
		t.Errorf("warned %q, want %q", got, texts)
	}
	WantNoSecret(t, strings.Join(got, ""))
}

func TestReplacedTokensAreNamedAndCounted(t *testing.T) {
	e := StartSite(t, "handle /metrics {\nmetrics\n}\n"+Proxied(WithKey))
	before := scrape(e)["client_tokens_replaced_total"]
	for _, sent := range []string{"", "Bearer", "Bearer __LOGIN_TOKEN__", "Basic dTpw", "Bearer " + e.SignIn()} {
		e.From(PublicPeer, "Authorization: "+sent)
	}
	wantWarning(t)
	for range 3 {
		e.From(PublicPeer, "Authorization: Bearer "+OtherKey)
	}
	wantWarning(t, "own token was replaced", "client_tokens pass")
	if got := scrape(e)["client_tokens_replaced_total"] - before; got != 3 {
		t.Errorf("counted %v", got)
	}
}

func TestForgottenLoadBalancerIsNamed(t *testing.T) {
	for _, balancer := range []string{PrivatePeer, "100.64.0.3", "fd00::1"} {
		e := StartSite(t, Shortcut("trusted_proxies 10.0.0.2"))
		const chain = "X-Forwarded-For: " + ForgedIP
		e.From(balancer)
		e.From(PublicPeer, chain)
		e.From("10.0.0.2", chain)
		wantWarning(t)
		for range 3 {
			e.From(balancer, chain).WantHeader(headerClientIP, balancer)
		}
		wantWarning(t, balancer, "add it to trusted_proxies")
	}
}

func TestAPeerThatNamesTheClientOnlyForTheEngineIsNamed(t *testing.T) {
	const stated = "X-Contember-Client-IP: " + PublicPeer
	for _, site := range []string{Shortcut(frontEnds), clientBlock(frontEnds) + Shortcut("")} {
		e := StartSite(t, site)
		e.From(balancer)
		e.From(balancer, stated, throughFront)
		e.From(ForgedIP, stated)
		wantWarning(t)
		for range 3 {
			e.From(balancer, stated).WantHeader(headerClientIP, balancer)
		}
		wantWarning(t, balancer, "only in X-Contember-Client-IP", "another edge")
	}
	StartSite(t, Shortcut("")).From(balancer, stated)
	wantWarning(t, "add it to trusted_proxies")
	StartSite(t, Shortcut(frontEnds+"client_ip_header X-Contember-Client-IP")).From(balancer, stated).WantHeader(headerClientIP, PublicPeer)
	wantWarning(t)
}
