package integration

import (
	"cmp"
	"encoding/json"
	"regexp"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestFrontEndCases(t *testing.T) {
	for line := range strings.Lines(ReadFile(t, "testdata/front-end-cases.jsonl")) {
		var c struct {
			Name, Peer, Client, Ranges, Country string
			Address                             string // the client's own, if ipv6_prefix cuts it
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
			alone := e.From(c.Peer, headers...)

			options := c.Options
			if !strings.Contains(strings.Join(options, " "), "trust_private") {
				options = append(options, "trust_private on") // the default of contember
			}
			withClient := wantOneClient(t, strings.Join(c.Server, "\n"), options, c.Peer, headers, cmp.Or(c.Address, c.Client), c.Client)
			for _, x := range []Exchange{alone, withClient} {
				x.WantHeader(headerClientIP, c.Client)
				x.WantHeader(headerForwardedFor, c.Client)
				x.WantHeader(headerCountry, strings.Fields(c.Country)...)
				if c.UserAgent != nil {
					x.WantHeader(headerClientUserAgent, *c.UserAgent)
				}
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

// TestVendorTable runs each row of the manual against what that vendor sends for
// a client who forges all it can.
func TestVendorTable(t *testing.T) {
	const forgedChain, v6, office = "X-Forwarded-For: " + ForgedIP, "2001:db8::9", "10.0.1.50"
	cloudflare := []string{forgedChain + "," + v6, "CF-Connecting-IP: " + v6, "CF-IPCountry: CZ"}
	vendors := map[string]struct {
		ranges, peer, client, country string
		headers                       []string
	}{
		"Cloudflare":        {"203.0.113.0/24", "203.0.113.9", v6, "CZ", cloudflare},
		"Cloudflare Tunnel": {"", "127.0.0.1", v6, "CZ", cloudflare},
		"CloudFront": {"203.0.113.0/24", "203.0.113.9", v6, "CZ", []string{
			forgedChain + "," + v6, "CloudFront-Viewer-Address: " + v6 + ":9985", "CloudFront-Viewer-Country: CZ",
		}},
		"AWS ALB":                {"10.0.1.0/24", "10.0.1.7", office, "", []string{forgedChain + ", " + office + ":8080"}},
		"Google's load balancer": {"", "35.191.0.9", PublicPeer, "", []string{forgedChain + "," + PublicPeer + ",203.0.113.80"}},
		"Azure Front Door": {"203.0.113.0/24", "203.0.113.9", PublicPeer, "", []string{
			forgedChain + ", " + PublicPeer, "X-Azure-ClientIP: " + ForgedIP, "X-Azure-SocketIP: " + PublicPeer,
		}},
		"Fly.io":                  {"", "172.16.0.2", v6, "", []string{forgedChain + ", " + v6 + ", 203.0.113.80", "Fly-Client-IP: " + v6}},
		"Heroku and the like":     {"", "100.64.0.3", PublicPeer, "", []string{forgedChain + ", " + PublicPeer}},
		"Kubernetes ingress":      {"10.244.0.0/16", "10.244.0.5", PublicPeer, "", []string{"X-Forwarded-For: " + PublicPeer, "X-Original-Forwarded-For: " + ForgedIP}},
		"nginx, HAProxy":          {"10.0.1.0/24", "10.0.1.7", office, "", []string{forgedChain, "X-Forwarded-For: " + office}},
		"Apache":                  {"10.0.1.0/24", "10.0.1.7", office, "", []string{forgedChain + ", " + office, "X-Forwarded-Server: api.example.com"}},
		"Tailscale Serve, Funnel": {"", "127.0.0.1", "100.101.102.103", "", []string{"X-Forwarded-For: 100.101.102.103", "X-Real-IP: " + ForgedIP}},
	}
	rows := regexp.MustCompile("(?m)^\\| ([^|`]+) \\| (`trusted_proxies [^|]+) \\|").FindAllStringSubmatch(ReadFile(t, "../docs/configuration.md"), -1)
	if len(rows) != len(vendors) {
		t.Fatalf("the manual has %d rows, and this test %d", len(rows), len(vendors))
	}
	for _, row := range rows {
		t.Run(row[1], func(t *testing.T) {
			vendor := vendors[row[1]]
			t.Setenv("RANGES", vendor.ranges)
			e := StartSite(t, Shortcut(WithKey+strings.NewReplacer("`", "", "<br>", "\n").Replace(row[2])))
			x := e.From(vendor.peer, vendor.headers...)
			x.WantHeader(headerClientIP, vendor.client)
			x.WantHeader(headerCountry, strings.Fields(vendor.country)...)
			wantWarning(t)
			if !strings.Contains(row[2], "0.0.0.0/0") {
				e.From("198.18.0.1", vendor.headers...).WantHeader(headerClientIP, "198.18.0.1")
			}
		})
	}
}

func TestOptionsThatNeedATrustedPeerSaySo(t *testing.T) {
	for _, option := range []string{"trusted_hops 1", "client_ip_header X-A", "user_agent_from X-A", "country_from X-A"} {
		StartSite(t, Shortcut(option))
		wantWarning(t, "apply only to trusted peers", "trusted_proxies")
	}
	for _, c := range []struct{ server, option string }{
		{"", "trust_private on"}, {"", "trusted_proxies 10.0.0.1"}, {"", "trusted_proxies_source static 10.0.0.1"},
		{"trusted_proxies static 10.0.0.1", ""}, {"trusted_proxies_unix", ""},
	} {
		NewEdge(t).Load(Config(c.server, Shortcut("trusted_hops 1\n"+c.option)))
		wantWarning(t)
	}
}

// The warning must come exactly when Caddy does drop the header.
func TestHeadersThatCaddyDropsAreNamed(t *testing.T) {
	const underscore, dot = "expected_underscore_headers", "expected_dot_headers"
	for _, c := range []struct{ server, name, remedy string }{
		{"", "X_Real_IP", underscore},
		{"", "X.Real.IP", dot},
		{underscore + " X_Other", "X_Real_IP", underscore},
		{underscore + " X_R*", "X_Real.IP", underscore},
		{underscore + " X_Real_IP", "X-Real-IP", underscore},
		{underscore + " x_real_ip", "X_Real_IP", ""},
		{underscore + " X_R*", "X_Real_IP", ""},
		{dot + " X_Real.IP", "X_Real.IP", ""},
	} {
		for option, sent := range map[string]string{"client_ip_header": headerClientIP, "country_from": headerCountry, "user_agent_from": headerClientUserAgent} {
			t.Log(c, option)
			e := NewEdge(t)
			e.Load(Config(c.server, Proxied(option+" "+c.name)))
			if read := e.From(PrivatePeer, c.name+": "+PublicPeer).Upstream.Header.Get(sent) == PublicPeer; read != (c.remedy == "") {
				t.Errorf("the header was read: %t", read)
			} else if read {
				wantWarning(t)
			} else {
				wantWarning(t, c.name+" of "+option, c.remedy)
			}
		}
	}
	StartSite(t, clientBlock(frontEnds+"client_ip_header X_Real_IP"))
	wantWarning(t, underscore)
	NewEdge(t).Load(Config("trusted_proxies static 10.0.0.1\nclient_ip_headers X_Real_IP", Shortcut("")))
	wantWarning(t, "of client_ip_headers", underscore)
}
