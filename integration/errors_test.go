package integration

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestOurErrorsHonourForceOK(t *testing.T) {
	const damaged = "Authorization: Bearer cseal1_00"
	e := StartSite(t, Shortcut(WithKey))
	e.AnswerWith(ReplyJSON("{"))
	for _, value := range []string{"1", "TRUE", "on", "yes"} {
		force := "X-Contember-Force-Ok: " + value
		for status, x := range map[int]Exchange{
			400: e.Send(PublicPeer, "POST /content/a%2fb", force),
			401: e.Send(PublicPeer, "POST /system/a", force, damaged),
			502: e.From(PublicPeer, force),
		} {
			if x.Status != 200 || x.Header.Get("X-Contember-Original-Status") != strconv.Itoa(status) {
				t.Errorf("got %d %v in place of %d", x.Status, x.Header, status)
			}
			x.Status = status
			x.WantError(status, "")
		}
	}
	e.From(PublicPeer, damaged, "X-Contember-Force-Ok: 0").WantRejected()
	e.Send(PublicPeer, "POST /export", damaged, "X-Contember-Force-Ok: 1").WantRejected()
}

func TestTheManualsErrorRouteForADeadEngine(t *testing.T) {
	_, lines, _ := strings.Cut(ReadFile(t, "../docs/troubleshooting.md"), "```caddyfile\n")
	lines, _, _ = strings.Cut(lines, "```")
	e := StartSite(t, "contember_proxy "+DeadAddr+" {\n"+WithKey+"}\n"+lines)
	wantWarning(t)
	x, preflight := e.From(PublicPeer), e.Send(PublicPeer, "OPTIONS /tenant")
	x.WantError(502, "unavailable")
	if x.Header.Get("Access-Control-Allow-Origin") != "*" || preflight.Header.Get("Access-Control-Allow-Origin") != "*" ||
		preflight.Status != 204 || !strings.Contains(preflight.Header.Get("Access-Control-Allow-Headers"), "Authorization") {
		t.Errorf("got %v after %d %v", x.Header, preflight.Status, preflight.Header)
	}
}

func TestTheManualsCORSHeaderReachesTheEdgesOwnErrors(t *testing.T) {
	line := regexp.MustCompile("`(header >Access-Control-Allow-Origin (.*?))`").FindStringSubmatch(ReadFile(t, "../docs/troubleshooting.md"))
	e := StartSite(t, line[1]+"\n"+Shortcut(cookieMode))
	wantWarning(t)
	e.AnswerWith(ReplyJSON("{", "Access-Control-Allow-Origin: *"))
	for status, x := range map[int]Exchange{
		200: e.Send(PublicPeer, "POST /content/a/b"),
		400: e.Send(PublicPeer, "POST /content/a%2fb"),
		401: e.From(PublicPeer, "Authorization: Bearer cseal1_00"),
		502: e.From(PublicPeer),
	} {
		if x.Status != status || !slices.Equal(x.Header["Access-Control-Allow-Origin"], line[2:]) {
			t.Errorf("got %d %v in place of %d", x.Status, x.Header, status)
		}
	}
}
