package integration

import (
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

func TestConditionsThatSteerNothingCostNoWarning(t *testing.T) {
	for name, lines := range map[string]string{
		"copied headers":   gateCopying(12),
		"more of those":    gateCopying(100),
		"request_header":   largeSite("@mN header X-N 1; request_header @mN Y-N 1; ", 40),
		"header":           largeSite("@mN query N=1; header @mN >Cache-Control public; ", 40),
		"route blocks":     largeSite("@mN header X-N 1; route @mN [ @in method GET; request_header @in Y-N 1 ]; ", 40),
		"handle_path":      gateCopying(4) + largeSite("handle_path /appN/* [ reverse_proxy app:N ]; ", 100),
		"edges by host":    largeSite("@hN host N.test; contember_proxy @hN engine:4000; ", 91),
		"edges in handles": largeSite("@hN host N.test; route @hN [ contember_proxy e:N ]; ", 91),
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
		"request_header @other Origin a; respond @other a": 0,
	} {
		site := "http:// [ " + matchers + edit + "; contember_proxy @api e:1 [ " + strings.TrimSpace(cookieMode) + " ] ]"
		if got := warningsOf(t, manySites("", "", 0)+multiline(site), "changes Origin"); len(got) != want {
			t.Errorf("%s: got %q", edit, got)
		}
	}
}
