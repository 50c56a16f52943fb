package integration

import (
	"slices"
	"strings"
	"testing"
)

const (
	bypassedEdge = "handle /tenant* [ reverse_proxy engine:4000 ]; contember_proxy engine:4000 [ api_key {env.TEST_KEY} ]"
	bypass       = "without passing contember"
)

func gateCopying(names int) string {
	return "forward_auth gate:9091 [ uri /verify; copy_headers" + largeSite(" HN", names) + " ]; "
}

func conditionalGates(count int) string {
	return largeSite("@mN header X-N 1; forward_auth @mN gate:N [ uri /verify ]; ", count)
}

func TestConditionsThatSteerNothingCostNoWarning(t *testing.T) {
	for name, lines := range map[string]string{
		"copied headers":   gateCopying(12),
		"more of those":    gateCopying(100),
		"request_header":   largeSite("@mN header X-N 1; request_header @mN Y-N 1; ", 40),
		"header":           largeSite("@mN query N=1; header @mN >Cache-Control public; ", 40),
		"route blocks":     largeSite("@mN header X-N 1; route @mN [ @in method GET; request_header @in Y-N 1 ]; ", 40),
		"handle_path":      gateCopying(4) + largeSite("handle_path /appN/* [ reverse_proxy app:N ]; ", 100),
		"edges by host":    largeSite("@hN host N.test; contember_proxy @hN engine:4000; ", 91),
		"edges in handles": largeSite("@hN host N.test; handle @hN [ contember_proxy e:N ]; ", 91),
	} {
		t.Run(name, func(t *testing.T) {
			warningsOf(t, manySites("", "", 0)+multiline("http:// [ "+lines+bypassedEdge+" ]"), "")
			wantWarning(t, bypass)
		})
	}
}

func TestAnEditCountsOnlyForAnEdgeThatItsRequestsReach(t *testing.T) {
	const matchers = "@web host web.test; @api host api.test; @post method POST; @other not method POST; "
	for edit, want := range map[string]int{
		"request_header @api Origin a":                     1,
		"request_header @post Origin a":                    1,
		"request_header @web Origin a":                     0,
		"route @web [ request_header @post Origin a ]":     0,
		"route @post [ request_header @web Origin a ]":     0,
		"route @post [ request_header @api Origin a ]":     1,
		"route @post [ request_header @other Origin a ]":   0,
		"request_header @other Origin a; respond @other a": 0,
	} {
		site := "http:// [ " + matchers + edit + "; contember_proxy @api e:1 [ " + strings.TrimSpace(cookieMode) + " ] ]"
		if got := warningsOf(t, manySites("", "", 0)+multiline(site), "changes Origin"); len(got) != want {
			t.Errorf("%s: got %q", edit, got)
		}
	}
}

func TestAConditionalEditOfTheCredentialLeavesTheKeyToOtherRequests(t *testing.T) {
	const site = "@m header A 1; route [ contember [ api_key {env.TEST_KEY} ]; request_header @m -Authorization; reverse_proxy /app/* app:1; reverse_proxy e:1 ]"
	warningsOf(t, manySites("", site, 1), "")
	wantWarning(t, "the backend key goes to", "app:1")
}

func TestASiteWhoseEdgeIsBehindACircleIsNamed(t *testing.T) {
	const sites = "&(other) [ invoke /b shared ]; http://a.test [ invoke shared ]; http://b.test [ invoke other ]"
	warningsOf(t, manySites("invoke /a other; contember_proxy e:1", "", 0)+multiline(sites), "")
	if got := uncheckedSites(t); !slices.Equal(got, []string{"http://a.test", "http://b.test"}) {
		t.Errorf("got %q", got)
	}
}

// snippetSite has N for its number. Its one fault is that of bypassedEdge.
var snippetSite = strings.ReplaceAll(`encode zstd gzip; header Strict-Transport-Security max-age=1; request_body [ max_size 10MB ]
	@www host www.N.example.com; redir @www https://N.example.com{uri}; redir /old https://N.example.com/new
	@bots header User-Agent *bot*; abort @bots; @static path_regexp \.(js|css)$; header @static Cache-Control max-age=60
	rewrite /healthz /health; `+gateCopying(4)+`handle_path /docs/* [ root * /srv/N; try_files {path} /index.html; file_server ]
	handle_path /shop/* [ reverse_proxy shop-N:3000 ]; handle_errors [ respond "{err.status_code}" ]; `+bypassedEdge, "engine:", "engine-N:")

func TestSitesThatDifferDoNotUseUpEachOthersBudget(t *testing.T) {
	for site, count := range map[string]int{
		gateCopying(4) + strings.ReplaceAll(bypassedEdge, "engine:", "engine-N:"): 400,
		snippetSite: 200,
	} {
		if got := warningsOf(t, manySites("", site, count), bypass); len(got) != count || len(warnings()) != count {
			t.Errorf("%d of %d sites were warned of, and %.400q", len(got), count, warningsWith(notInFull))
		}
	}
}

func TestEachPassThatStopsEarlyNamesItsSite(t *testing.T) {
	const edge = "contember_proxy e:1 [ api_key {file.etc/secrets/contember.key} ]"
	newMachine(t)
	for name, c := range map[string]struct{ shared, site, want string }{
		"conditions":        {"", conditionalGates(15) + edge, "layout: http://a.test. For a secret in a root: none."},
		"after a rewrite":   {"", "rewrite /old /a/b/c; route /a/*/c [ route /*/b/* [ " + conditionalGates(20) + "] ]; " + edge, "layout: http://a.test. For"},
		"a circle":          {"invoke /a shared; " + edge, "invoke shared", "layout: http://a.test. For"},
		"a circle of files": {"invoke /a shared; file_server", "root * www; invoke /f shared; " + edge, "in a root: http://a.test."},
	} {
		t.Run(name, func(t *testing.T) {
			larger := largeSite("handle_path /appN/* [ reverse_proxy app:N ]; ", 100) + bypassedEdge
			sites := multiline(strings.ReplaceAll("http://a.test [ "+c.site+" ]; http://b.test [ "+larger+" ]", "; ]", " ]"))
			warningsOf(t, manySites(c.shared, "", 0)+sites, "")
			if len(warnings()) != 2 || !hasWarned([]string{notInFull, c.want}) || !hasWarned([]string{"http://b.test: ", bypass}) {
				t.Errorf("got %q", warnings())
			}
		})
	}

	// The warning's remedy, and a site that is tangled for one path only.
	for _, lines := range []string{conditionalGates(7), "route /one [ " + conditionalGates(13) + "respond a ]; "} {
		warningsOf(t, manySites("", lines+bypassedEdge, 1), "")
		wantWarning(t, bypass)
	}
}

func TestASmallSiteIsCheckedAfterManyTangledOnes(t *testing.T) {
	tangled := conditionalGates(15) + "contember_proxy engine-OWN:4000"
	var sites string
	for number := range strings.FieldsSeq(largeSite("N ", 30)) {
		sites += strings.ReplaceAll("http://OWN.test [ "+tangled+" ]; ", "OWN", number)
	}
	got := warningsOf(t, manySites("", "", 0)+multiline(sites+"http://small.test [ "+gateCopying(12)+bypassedEdge+" ]"), bypass)
	if left := uncheckedSites(t); len(got) != 1 || len(left) != 30 || slices.Contains(left, "http://small.test") {
		t.Errorf("got %q", warnings())
	}
}
