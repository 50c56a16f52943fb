package integration

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func rangesFile(t *testing.T, text string) string {
	return "{file." + WriteFile(t, filepath.Join(t.TempDir(), "ranges.txt"), text) + "}"
}

func TestRangesAsPeopleSaveThem(t *testing.T) {
	sites := []string{
		`"203.0.113.0/24; 2001:db8::/32 # 192.0.2.0/24"`,
		`"` + rangesFile(t, "203.0.113.0/24 # 192.0.2.0/24") + " " + rangesFile(t, "2001:db8::/32") + `"`,
	}
	for _, text := range []string{
		"# CDN\n203.0.113.0/24 # v4\n\n  # 192.0.2.0/24\n2001:db8::/32#v6",
		"# 192.0.2.0/24\r203.0.113.0/24\r2001:db8::/32\r",
		"\ufeff# 192.0.2.0/24\r\n203.0.113.0/24;\r\n2001:db8::/32;\r\n;\r\n",
		`"203.0.113.0/24","2001:db8::/32"`,
		`'203.0.113.0/24'; '2001:db8::/32'`,
		"\"\n203.0.113.0/24\n2001:db8::/32\n\"",
		"“203.0.113.0/24 2001:db8::/32”",
	} {
		sites = append(sites, rangesFile(t, text))
	}
	for _, ranges := range sites {
		e := StartSite(t, Shortcut("trusted_proxies "+ranges))
		for peer, client := range map[string]string{"203.0.113.9": PublicPeer, "2001:db8::9": PublicPeer, "192.0.2.9": "192.0.2.9"} {
			e.From(peer, "X-Forwarded-For: "+PublicPeer).WantHeader(headerClientIP, client)
		}
		wantWarning(t)
	}
}

func TestBadRangesNameTheFileTheLineAndTheRemedy(t *testing.T) {
	e := StartEdge(t, "")
	for line, advice := range map[string]string{
		`["203.0.113.0/24"]`:           "JSON is not read",
		`{"prefixes": []}`:             "JSON is not read",
		"203.0.113.1-203.0.113.9":      "as CIDR ranges",
		"203.0.113.1 - 203.0.113.9":    "as CIDR ranges",
		"lb-1.example.com":             "trusted_proxies_source",
		"traefik":                      "trusted_proxies_source",
		"; 203.0.113.0/24":             "comment with #",
		"// 203.0.113.0/24":            "comment with #",
		"203.0.113.9:443":              "no port",
		"[2001:db8::1]:443":            "no port",
		"203.0.113.0/33":               "like 192.0.2.0/24",
		"set_real_ip_from 10.0.0.0/8;": "like 192.0.2.0/24",
		"; " + BackendKey:              "looks like a secret",
	} {
		file := rangesFile(t, "# proxies\r\n10.0.0.0/8\r\n"+line)
		err := fmt.Sprint(e.TryLoad(Config("", Shortcut("trusted_proxies "+file))))
		if WantNoSecret(t, err); !strings.Contains(err, file+", line 3") || !strings.Contains(err, advice) {
			t.Errorf("%s gave %s", line, err)
		}
	}
}

func TestEmptyRangesFileWarns(t *testing.T) {
	for _, text := range []string{"", "\n", "# 203.0.113.0/24\n"} {
		file := rangesFile(t, text)
		StartSite(t, Shortcut("trusted_proxies 10.0.0.1 {env.UNSET_RANGES} "+file))
		wantWarning(t, "has no range", file)
	}
}

func TestEmptyRangesVariableWarns(t *testing.T) {
	t.Setenv("BLANK", " ")
	for _, variable := range []string{"{env.UNSET_RANGES}", "{env.BLANK}"} {
		for _, directive := range []func(string) string{Shortcut, Proxied, clientBlock} {
			StartSite(t, directive("trusted_proxies "+variable))
			wantWarning(t, "has no range", variable, "restart")
		}
	}
}

func TestRangesFileWithASpaceInItsPath(t *testing.T) {
	file := "{file." + WriteFile(t, filepath.Join(t.TempDir(), "my ranges #1"), PrivatePeer) + "}"
	e := StartSite(t, Shortcut("trusted_proxies `"+file+"`"))
	e.From(PrivatePeer, "X-Forwarded-For: "+PublicPeer).WantHeader(headerClientIP, PublicPeer)
	if err := e.TryLoad(Config("", Shortcut("trusted_proxies "+file))); !strings.Contains(fmt.Sprint(err), "in quotes") {
		t.Errorf("got %v", err)
	}
}

func TestAServerThatTrustsEverybodyIsNamed(t *testing.T) {
	const forged = "X-Forwarded-For: " + ForgedIP
	e := NewEdge(t)
	for _, ranges := range []string{"0.0.0.0/0", "::/0", "10.0.0.1 0.0.0.0/1 128.0.0.0/1", "2000::/3", "0.0.0.0/0\ntrusted_proxies_strict"} {
		for site, warns := range map[string]bool{
			Shortcut(WithKey):                            true,
			Proxied(frontEnds):                           true,
			clientBlock("") + Shortcut(""):               true,
			Shortcut("trusted_hops 1"):                   false,
			clientBlock("trusted_hops 1") + Shortcut(""): false,
		} {
			t.Log(ranges, site)
			Logs.Reset()
			if e.Load(Config("trusted_proxies static "+ranges, site)); warns {
				wantWarning(t, "server option trusted_proxies trusts every address", "List only your proxies", "trusted_hops")
			} else {
				wantWarning(t)
			}
		}
	}

	// The check runs once, when Caddy has loaded only one of the servers.
	Logs.Reset()
	validate(t, layout("[ log [ output test ]; servers [ trusted_proxies static 0.0.0.0/0 ] ]; a.test:1 [ contember_proxy e:1 ]; b.test:2 [ contember_proxy e:1 ]"))
	if got := warnings(); len(got) != 2 {
		t.Errorf("warned %q", got)
	}

	Logs.Reset()
	e.Load(Config("trusted_proxies static private_ranges 203.0.113.0/24", Shortcut(WithKey)))
	e.From(PublicPeer, forged).WantHeader(headerClientIP, PublicPeer)
	e.From(balancer, forged+", "+PublicPeer).WantHeader(headerClientIP, PublicPeer)
	e.Load(Config("trusted_proxies static 0.0.0.0/0\ntrusted_proxies_strict", Shortcut("trusted_hops 1")))
	e.From(balancer, forged+", "+PublicPeer).WantHeader(headerClientIP, PublicPeer)
	wantWarning(t)
}
