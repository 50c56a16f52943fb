package contember

import (
	"maps"
	"strconv"
	"strings"
	"testing"
)

// logLine waits for a line of Caddy's log that has text in it.
func logLine(t testing.TB, text string) (found string) {
	t.Helper()
	eventually(t, "a log line with "+text, func() bool {
		for line := range strings.Lines(logs.String()) {
			if strings.Contains(line, text) {
				found = line
			}
		}
		return found != ""
	})
	return found
}

func (e *edge) scrape() map[string]float64 {
	values := make(map[string]float64)
	for line := range strings.Lines(e.send(publicPeer, "GET /metrics").body) {
		if line, ours := strings.CutPrefix(strings.TrimSpace(line), "caddy_contember_"); ours {
			name, value, _ := strings.Cut(line, " ")
			values[name], _ = strconv.ParseFloat(value, 64)
		}
	}
	return values
}

func TestMetrics(t *testing.T) {
	site := "handle /metrics {\nmetrics\n}\nhandle /keyless {\n" + proxied("") + "}\nhandle {\n" + proxied(cookieMode+"client_tokens pass") + "}"
	e := startSite(t, site)
	before := e.scrape()

	sealed := e.signIn()
	e.from(privatePeer, "Authorization: Bearer "+sealed, "X-Forwarded-For: "+publicPeer)
	e.from(publicPeer, "Authorization: Bearer "+sealed[:50])
	e.from(publicPeer, wantSession, "Cookie: contember_session="+sealed)
	e.from(privatePeer, wantSession)
	e.load(config("", site))
	e.from(privatePeer, "Authorization: Bearer own", "X-Forwarded-For: unknown")
	e.send(publicPeer, "GET /keyless", "X-Contember-Client-IP: 1", "X-Contember-Client-Other: 1")
	e.answerWith(replyStatus(401, `{`))
	e.from(publicPeer)

	got := e.scrape()
	if len(got) != 6*4+6 {
		t.Errorf("%d series", len(got))
	}
	for name := range got {
		if got[name] -= before[name]; got[name] == 0 {
			delete(got, name)
		}
	}
	want := map[string]float64{
		`requests_total{credential="backend_key",source="untrusted_peer"}`: 2,
		`requests_total{credential="sealed",source="header"}`:              1,
		`requests_total{credential="sealed",source="untrusted_peer"}`:      1,
		`requests_total{credential="cookie",source="untrusted_peer"}`:      1,
		`requests_total{credential="none",source="trusted_peer"}`:          1,
		`requests_total{credential="client",source="unreadable_chain"}`:    1,
		`requests_total{credential="untouched",source="untrusted_peer"}`:   1,

		"forged_headers_total":         2,
		"unreadable_chains_total":      1,
		"tokens_sealed_total":          1,
		"tokens_rejected_total":        1,
		"backend_key_rejections_total": 1,
		"replies_blocked_total":        1,
	}
	if !maps.Equal(got, want) {
		t.Errorf("got  %v\nwant %v", got, want)
	}
}

func TestDebugLineSaysWhy(t *testing.T) {
	startEdge(t, withKey).from(privatePeer, "X-Forwarded-For: "+publicPeer)
	line := logLine(t, "resolved client")
	for _, want := range []string{`"level":"debug"`, `"client_ip":"` + publicPeer, `"peer":"` + privatePeer, "rightmost untrusted", `"credential":"backend_key"`} {
		if !strings.Contains(line, want) {
			t.Errorf("no %s in %s", want, line)
		}
	}
}

func TestWarningsAreRateLimited(t *testing.T) {
	e := startEdge(t, withKey+"client_tokens pass")
	e.answerWith(replyStatus(401, `{`))
	wantEach := func(n int) {
		t.Helper()
		for _, warning := range []string{"unreadable client address", "rejected the backend key", "withheld a reply"} {
			if got := strings.Count(logs.String(), warning); got != n {
				t.Errorf("%q was logged %d times, want %d", warning, got, n)
			}
		}
	}
	e.from(publicPeer, "X-Forwarded-For: unknown", "Authorization: Bearer own")
	wantEach(0)
	for range 20 {
		e.from(privatePeer, "X-Forwarded-For: unknown")
	}
	wantEach(1)
	wantNoSecret(t, logs.String())
}
