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
		site := readSite(t, directives)
		site.check()
		if got := strings.Join(site.warnings, "\n"); len(site.warnings) != min(len(want), 1) || !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", directives, site.warnings, want)
		}
	}
}

func TestAClientIPReaderIsNamedUnlessTheServerIsStrict(t *testing.T) {
	for strict, want := range []int{1, 0} {
		site := readSite(t, "@out not client_ip 192.0.2.0/24; respond @out 403; EDGE; reverse_proxy engine:4000")
		site.server = readServer(&caddyhttp.Server{TrustedProxiesRaw: []byte("{}"), TrustedProxiesStrict: strict}, nil)
		site.check()
		if got := strings.Count(strings.Join(site.warnings, "\n"), "which any client can forge"); got != want {
			t.Errorf("with strict %d: %q", strict, site.warnings)
		}
	}
}
