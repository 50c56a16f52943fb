package integration

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// manySites returns sites 1 to count, with N for the number, and a named route that they can invoke as shared.
func manySites(shared, site string, count int) string {
	return multiline("[ log [ output test ] ]; &(shared) [ " + shared + " ]; " + largeSite("http://N.example.com [ "+site+" ]; ", count))
}

// warningsOf validates a Caddyfile, and returns the warnings that have text in them.
func warningsOf(t *testing.T, caddyfile, text string) []string {
	Logs.Reset()
	validate(t, caddyfile)
	return warningsWith(text)
}

func warningsWith(text string) []string {
	return slices.DeleteFunc(warnings(), func(warning string) bool { return !strings.Contains(warning, text) })
}

// uncheckedSites returns those that the one warning names for their layout.
func uncheckedSites(t *testing.T) []string {
	t.Helper()
	got := warningsWith(notInFull)
	if len(got) != 1 {
		t.Fatalf("got %q", got)
	}
	return strings.Split(regexp.MustCompile(`their layout: (.*)\. For a secret`).FindStringSubmatch(got[0])[1], "; ")
}

const (
	faultyEdge = "contember_proxy e:1; respond /tenant 403"
	itsFault   = "refuses /tenant but not /tenant/"
	notInFull  = "not checked in full"
)

var redirects = largeSite(largeSiteLines["redir"], 300)

func TestEqualSitesAreAllWarnedOf(t *testing.T) {
	const own = "root * /srv/N; header X-Site N; @own host www.N.example.com; redir @own https://N.example.com; redir /old /new/N; handle /a [ respond a ]; handle /b [ respond b ]; invoke shared"
	shared := "@www host www.example.com; redir @www /; " + redirects + faultyEdge
	got := warningsOf(t, manySites(shared, own, 600), itsFault)
	if len(got) != 600 || !hasWarned([]string{"http://600.example.com: a guard"}) || len(warnings()) != 600 {
		t.Errorf("got %d warnings, and %q", len(got), warningsWith(notInFull))
	}
}

func TestSitesThatDifferAreCheckedApart(t *testing.T) {
	const forOne = "@one host a.example.com c.example.com; route [ contember_proxy @one e:1; reverse_proxy @one app:1; reverse_proxy /x e:1 ]"
	const late = "intercept [ handle_response [ header "
	const cookie = "; contember_proxy e:1 [ " + cookieMode + " ]"
	byHosts := func(edge, app string) string { // the app gets the key if the two lists overlap
		return "@edge host " + edge + "; @app host " + app + "; route [ contember @edge [ api_key {env.TEST_KEY} ]; reverse_proxy /tenant* e:1; reverse_proxy @app b:1 ]"
	}
	for _, c := range []struct{ shared, faulty, correct, fault string }{
		{"contember_proxy e:1", "route [ respond /tenant 403; invoke shared ]", "route [ respond /tenant* 403; invoke shared ]", itsFault},
		{"contember_proxy e:1", "route [ respond /tenant 403; invoke shared ]", "route [ respond /tenant 200; invoke shared ]", itsFault},
		{"contember_proxy /t* e:1", "invoke shared; reverse_proxy e:1", "invoke shared; reverse_proxy app:1", "without passing contember"},
		{"header A b", "header >Cache-Control public" + cookie, "header Cache-Control public" + cookie, "Cache-Control: no-store"},
		{cookie[2:], late + "Cache-Control public ] ]; invoke shared", late + "A b ] ]; invoke shared", "Cache-Control: no-store"},
		{"contember_proxy e:1", "route [ respond /tenant 403; invoke shared ]", "route [ redir /tenant /x; invoke shared ]", itsFault},
		{"respond ok", byHosts("a.example.com y.test", "a.example.com z.test"), byHosts("b.example.com y.test", "w.test z.test"), "goes to b:1 as well"},
		{"contember_proxy e:1 [ trusted_proxies 10.0.0.1 ]", "route [ respond /ip {client_ip}; invoke shared ]", "route [ respond /ip a; invoke shared ]", "reads client_ip"},
		{"contember_proxy e:1", "invoke shared; abort /tenant*", "invoke shared; respond /tenant* 403", "abort"},
		{forOne, "invoke shared", "invoke shared", "no request gets to app:1"},
	} {
		for _, order := range []string{"A; B", "B; A"} {
			sites := strings.NewReplacer("A", "http://a.example.com [ "+c.faulty+" ]", "B", "http://b.example.com [ "+c.correct+" ]").Replace(order)
			if got := warningsOf(t, manySites(c.shared, "", 0)+multiline(sites), c.fault); len(got) != 1 || !strings.Contains(got[0], "a.example.com: ") {
				t.Errorf("%s: got %q", sites, got)
			}
		}
	}
}

func TestEqualSitesOnServersThatDifferAreCheckedApart(t *testing.T) {
	const site = " [ contember_proxy e:1 [ api_key {env.TEST_KEY} ] ]; "
	for port, want := range map[string]string{":8001": "a.test: ", ":8002": "b.test: "} {
		globals := "[ log [ output test ]; servers " + port + " [ log_credentials ] ]; "
		got := warningsOf(t, multiline(globals+"http://a.test:8001"+site+"http://b.test:8002"+site), "log_credentials")
		if len(got) != 1 || !strings.Contains(got[0], want) {
			t.Errorf("%s: got %q", port, got)
		}
	}
}

func TestSitesThatTheBudgetLeavesOutAreNamed(t *testing.T) {
	m := newMachine(t)
	const count = 600
	byHost := largeSite("file_server /f/N [ root /srv/{host}/N ]; ", 15) // more than the least that each site may cost
	edge := byHost + "contember_proxy /t* e:1 [ api_key {file.etc/secrets/contember.key} ]; respond /tenant 403; file_server"
	small := gateCopying(4) + largeSite("handle_path /appN/* [ reverse_proxy app:N ]; ", 5) + bypassedEdge
	last := multiline("http://z.example.com [ root * etc; redir /own /x; invoke shared ]; http://small.test [ " + small + " ]; http://other.test [ respond ok ]")
	checked := strings.Join(warningsOf(t, manySites(redirects+edge, "root * www; redir /own/N /x; invoke shared", count)+last, itsFault), "")

	left := uncheckedSites(t)
	if len(left) == 0 || len(left) > count-50 || !hasWarned([]string{"in a root: none."}) {
		t.Fatalf("got %q", warningsWith(notInFull))
	}
	for site := range strings.FieldsSeq(largeSite("http://N.example.com ", count)) {
		if !strings.Contains(checked, site+": ") && !slices.Contains(left, site) {
			t.Errorf("%s has neither its warning nor a place among the unchecked", site)
		}
	}
	if !hasWarned([]string{"http://small.test: ", bypass}) || slices.Contains(left, "http://small.test") {
		t.Error("a small site was left out")
	}
	if got := warningsWith(holdsSecret); len(got) != 1 || !strings.Contains(got[0], "z.example.com: ") {
		t.Errorf("got %q in %s", got, m.home)
	}

	// The warning's remedy.
	alone := manySites(redirects+edge, "", 0) + multiline(left[0]+" [ root * www; redir /own /x; invoke shared ]")
	warningsOf(t, alone, "")
	wantWarning(t, left[0], itsFault)
}

func TestEachOfManySitesHasItsRootsChecked(t *testing.T) {
	newMachine(t)
	const edge = "contember_proxy /t* e:1 [ api_key {file.etc/secrets/contember.key} ]; "
	multiplying := "invoke r0"
	for i := range 40 {
		multiplying += strings.NewReplacer("N", strconv.Itoa(i), "M", strconv.Itoa(i+1)).Replace(" ]; &(rN) [ invoke /a rM; invoke /b rM")
	}
	for _, shared := range []string{
		redirects + "file_server",
		largeSite("route /a/N [ root * /srv/N; file_server ]; route /b/N [ respond 410 ]; ", 150) + "file_server",
		largeSite("@mN host N.example.com; redir @mN /old; ", 300) + "file_server",
		redirects + "intercept [ handle_response [ file_server ] ]",
		multiplying + " ]; &(r40) [ file_server",
	} {
		got := warningsOf(t, manySites(edge+shared, "root * etc; invoke shared", 500), holdsSecret)
		if len(got) != 500 || hasWarned([]string{"in a root: http"}) {
			t.Errorf("%.100s: got %d warnings, and %q", shared, len(got), warningsWith(notInFull))
		}
	}
}

func TestSitesWhoseHostsAreUnknownEachHaveTheirRootsChecked(t *testing.T) {
	newMachine(t)
	const edge = "contember_proxy /t* e:1 [ api_key {file.etc/secrets/contember.key} ]; file_server"
	if got := warningsOf(t, strings.ReplaceAll(manySites(edge, "invoke shared", 3), ".example.com", ".{env.DOMAIN}"), holdsSecret); len(got) != 3 {
		t.Errorf("got %q", got)
	}
}

// Each line doubles the folders that the root can be.
func TestASiteWithEndlessRootsStopsNoLoadAndHidesNoOtherSite(t *testing.T) {
	newMachine(t)
	doubling := "route [ " + largeSite("@mN header X-N 1; vars @mN root {vars.root}/N; ", 60) + " ]"
	sites := "http://b.test [ root * etc; invoke shared; file_server ]; http://c.test [ root * etc; file_server ]; " +
		"http://d.test [ contember_proxy e:1 [ api_key {file.etc/secrets/contember.key} ] ]"
	got := warningsOf(t, manySites(doubling, "", 0)+multiline(sites), holdsSecret)
	if len(got) != 2 || !hasWarned([]string{notInFull, "in a root: http://b.test."}) {
		t.Errorf("got %q", warnings())
	}
}
