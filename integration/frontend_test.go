package integration

import (
	"encoding/json"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestFrontEndCases(t *testing.T) {
	for line := range strings.Lines(ReadFile(t, "testdata/front-end-cases.jsonl")) {
		var c struct {
			Name, Peer, Client, Ranges, Country string
			Server, Options                     []string
			Headers                             [][2]string
			UserAgent                           *string `json:"user_agent"`
		}
		if err := json.Unmarshal([]byte(line), &c); err != nil {
			t.Fatal(err)
		}
		t.Run(c.Name, func(t *testing.T) {
			t.Setenv("RANGES", c.Ranges)
			var headers []string
			for _, pair := range c.Headers {
				headers = append(headers, pair[0]+": "+pair[1])
			}
			e := NewEdge(t)
			e.Load(Config(strings.Join(c.Server, "\n"), Proxied(strings.Join(c.Options, "\n"))))
			x := e.From(c.Peer, headers...)
			x.WantHeader(headerClientIP, c.Client)
			x.WantHeader(headerForwardedFor, c.Client)
			x.WantHeader(headerCountry, strings.Fields(c.Country)...)
			if c.UserAgent != nil {
				x.WantHeader(headerClientUserAgent, *c.UserAgent)
			}
		})
	}
}

func TestIPv6PrefixLeavesCaddyTheWholeAddress(t *testing.T) {
	const address = "2001:db8:1:2:a:b:c:d"
	x := StartSite(t, "log\n"+Shortcut(WithKey+"ipv6_prefix 64\nheader_up X-Seen \"{http.contember.client_ip} {client_ip}\"")).From(address)
	x.WantHeader(headerClientIP, "2001:db8:1:2::")
	x.WantHeader("X-Seen", address+" "+address)
	if line := LogLine(t, "handled request"); !strings.Contains(line, `"client_ip":"`+address+`"`) {
		t.Errorf("access log: %s", line)
	}
}
