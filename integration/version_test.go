package integration

import (
	"regexp"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestTheVersionIsPrintedAndLoggedOnceALoad(t *testing.T) {
	var out strings.Builder
	if _, err := run(t.Context(), &out, "version"); err != nil || !regexp.MustCompile(`^\d+\.\d+\.\d+\n$`).MatchString(out.String()) {
		t.Fatalf("printed %q (%v)", out.String(), err)
	}
	version := strings.TrimSpace(out.String())

	const secondSite = "}\nhttp://other.example.com:PORT {\nbind 127.0.0.1\n"
	e := NewEdge(t)
	for _, site := range []string{Shortcut(WithKey), clientBlock(frontEnds), clientBlock(frontEnds) + Shortcut(WithKey) + secondSite + Proxied("")} {
		for range 2 {
			Logs.Reset()
			e.Load(Config("", site))
			if got := strings.Count(strings.Join(logged("info"), ""), `"msg":"loading caddy-contember","version":"`+version+`"`); got != 1 {
				t.Errorf("%s\nlogged the version %d times", site, got)
			}
		}
	}
	if !strings.Contains(ReadFile(t, "../docs/upgrading.md"), "describes version "+version+".") {
		t.Errorf("docs/upgrading.md is not for %s", version)
	}
}
