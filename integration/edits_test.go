package integration

import (
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestALateEditThatLetsCachesStoreASessionsReplyIsNamed(t *testing.T) {
	for edit, undoes := range map[string]bool{
		"header [ -Server; Cache-Control max-age=60 ]":                                 true,
		"header >Cache-Control public":                                                 true,
		"header -Cache-*":                                                              true,
		"header /tenant* [ Cache-Control no-store public; defer ]":                     true,
		"header [ Cache-Control public; match status 2xx ]":                            true,
		"header ?CDN-Cache-Control max-age=60":                                         true,
		"route [ header >Surrogate-Control max-age=60 ]":                               true,
		"intercept [ handle_response [ handle [ header Cache-Control max-age=60 ] ] ]": true,

		"header -Server; header Cache-Control max-age=60":                  false, // the remedy
		"header ?Cache-Control max-age=60":                                 false,
		"header [ -Server; Cache-Control `private, no-store`; Expires 0 ]": false,
		"header [ -Server; Vary Origin ]":                                  false,
		"header /assets/* >Cache-Control max-age=60":                       false,
	} {
		t.Log(edit)
		e := StartSite(t, layout(edit)+"\ncontember_proxy /tenant* UPSTREAM {\n"+cookieMode+"}")
		reply := e.From(PublicPeer, wantSession).Header
		if stored := !strings.Contains(reply.Get("Cache-Control"), "no-store") || reply.Get("CDN-Cache-Control")+reply.Get("Surrogate-Control") != ""; stored != undoes {
			t.Errorf("got %v", reply)
		}
		if undoes {
			wantWarning(t, "Cache-Control: no-store", "Move the caching headers")
		} else {
			wantWarning(t)
		}

		StartSite(t, layout(edit+"; contember_proxy e:1 KEY"))
		wantWarning(t)
	}
}

func TestAnEditOfTheOriginIsNamed(t *testing.T) {
	const foreign = "Sec-Fetch-Site: cross-site"
	e, cookie := startSignedIn(t)
	e.Load(Config("", "request_header -Sec-*\n"+Shortcut(cookieMode)))
	e.From(PublicPeer, wantSession, cookie, foreign).WantHeader(headerAuthorization, "Bearer "+RawToken)
	wantWarning(t, "request_header changes Sec-Fetch-Site", "make it a header_up")

	Logs.Reset()
	e.Load(Config("", Shortcut(cookieMode+"header_up -Sec-*")))
	e.From(PublicPeer, wantSession, cookie, foreign).WantHeader(headerAuthorization)
	wantWarning(t)

	e.Load(Config("", "route {\n"+Block(cookieMode)+"request_header -Sec-*\nreverse_proxy UPSTREAM\n}"))
	e.AnswerWith(ReplyJSON(SignInReply))
	e.From(PublicPeer, tokenPath, foreign).WantNoCookie()
	e.From(PublicPeer, tokenPath).WantCookie(plainCookie)
}

func TestTheRemedyForAHeaderThatNamesTheClient(t *testing.T) {
	const cdn, named = "203.0.113.9", "CF-Connecting-IP: "
	for _, site := range []string{
		Shortcut(WithKey + "header_up X-Forwarded-For {header.CF-Connecting-IP}"),
		Shortcut(WithKey + "header_up X-Contember-Client-IP {header.CF-Connecting-IP}"),
		Shortcut(WithKey) + "request_header X-Contember-Client-IP {header.CF-Connecting-IP}",
	} {
		StartSite(t, site)
		wantWarning(t, "Remove that", "trusted_proxies", "client_ip_header")
	}
	e := StartSite(t, Shortcut(WithKey+"trusted_proxies "+cdn+"\nclient_ip_header CF-Connecting-IP"))
	e.From(cdn, named+PublicPeer).WantHeader(headerClientIP, PublicPeer)
	e.From(PublicPeer, named+ForgedIP).WantHeader(headerClientIP, PublicPeer)
	wantWarning(t)
}
