package lint

import (
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func TestEachFaultGetsOneWarning(t *testing.T) {
	for directives, want := range map[string]string{
		"EDGE; reverse_proxy engine:4000":                                                  "",
		"respond /export* 403; EDGE; reverse_proxy engine:4000":                            "",
		"handle /api/* [ route [ EDGE; reverse_proxy engine:4000 ] ]; reverse_proxy app:1": "",

		"EDGE; respond ok": "no reverse_proxy follows contember",
		"EDGE; reverse_proxy /app/* app:1; reverse_proxy engine:4000":        "goes to engine:4000 as well as app:1",
		"reverse_proxy /tenant engine:4000; EDGE; reverse_proxy engine:4000": "without passing contember",
		"respond /export 403; EDGE; reverse_proxy engine:4000":               "refuses /export but not /export/",
		"EDGE; @a remote_ip ::1; respond @a 403; reverse_proxy engine:4000":  "it sees remote_ip as contember has rewritten it",
	} {
		var report Report
		report.checkSite(readSite(t, directives))
		report.Warnings = sortedSet(report.Warnings)
		if got := strings.Join(report.Warnings, "\n"); len(report.Warnings) != min(len(want), 1) || !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", directives, report.Warnings, want)
		}
	}
}

func TestAClientIPReaderIsNamedUnlessTheServerIsStrict(t *testing.T) {
	site := readSite(t, "@out not client_ip 192.0.2.0/24; respond @out 403; EDGE; reverse_proxy engine:4000")
	for strict, want := range []int{1, 0} {
		var report Report
		site.server = &caddyhttp.Server{TrustedProxiesRaw: []byte("{}"), TrustedProxiesStrict: strict}
		report.checkSite(site)
		if got := strings.Count(strings.Join(report.Warnings, "\n"), "which any client can forge"); got != want {
			t.Errorf("with strict %d: %q", strict, report.Warnings)
		}
	}
}
