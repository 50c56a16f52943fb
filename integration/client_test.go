package integration

import (
	"fmt"
	"net/http"
	"net/http/httputil"
	"regexp"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const (
	balancer     = "10.0.1.7"
	frontEnds    = "trusted_proxies 10.0.1.0/24 203.0.113.0/24\n"
	throughFront = "X-Forwarded-For: " + ForgedIP + ", " + PublicPeer + ", 203.0.113.9"
)

func clientBlock(options string) string { return "contember_client {\n" + options + "\n}\n" }

var clientOption = regexp.MustCompile(`^(trust|client_ip_header)`)

// wantOneClient divides options between contember_client and contember_proxy, and checks
// the address that a guard between them sees, and the one that the engine gets.
func wantOneClient(t *testing.T, server string, options []string, peer string, headers []string, forGuard, forEngine string) Exchange {
	t.Helper()
	var early, late string
	for _, option := range options {
		if clientOption.MatchString(option) {
			early += option + "\n"
		} else {
			late += option + "\n"
		}
	}
	e := NewEdge(t)
	e.Load(Config(server, Shortcut(late)+clientBlock(early)+"@other not client_ip "+forGuard+"\nrespond @other 403\nrequest_header X-Seen {client_ip}"))
	x := e.From(peer, headers...)
	x.WantHeader("X-Seen", forGuard)
	x.WantHeader(headerClientIP, forEngine)
	return x
}

func TestAnAllowlistAndTheAccessLogSeeTheClient(t *testing.T) {
	for _, server := range []string{"", "trusted_proxies static 10.0.1.0/24"} {
		e := NewEdge(t)
		e.Load(Config(server, "log\nvars early {http.contember.client_ip}\nheader X-Early {vars.early}\n"+
			"@out not client_ip private_ranges\nrespond @out 403\n"+Shortcut(WithKey)+clientBlock(frontEnds+"trusted_hops 2")))
		x := e.From(balancer, throughFront)
		wantRefusal(x, http.StatusForbidden)
		if line := LogLine(t, `"status":403`); !strings.Contains(line, `"client_ip":"`+PublicPeer+`"`) || x.Header.Get("X-Early") != PublicPeer {
			t.Errorf("got %v, and the access log: %s", x.Header, line)
		}
		e.From(balancer, "X-Forwarded-For: 192.168.0.5, 203.0.113.9").WantHeader(headerClientIP, "192.168.0.5")
		wantWarning(t)
	}
}

func TestClientHandlerLeavesOtherAppsAlone(t *testing.T) {
	var dumps []string
	for _, client := range []string{"", clientBlock(frontEnds)} {
		e := StartSite(t, client+"contember_proxy /api/* e:1\nreverse_proxy UPSTREAM")
		e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
			dump, _ := httputil.DumpRequest(r, true)
			_, _ = w.Write(dump)
		})
		x := e.Send(balancer, "GET //app/../%61?b", throughFront, "X-Contember-Client-IP: "+ForgedIP, "Cookie: contember_session=1", wantSession, "Host: a,b")
		x.Header.Del("Date")
		dumps = append(dumps, fmt.Sprint(x.Status, x.Header, x.Body))
	}
	if dumps[0] != dumps[1] || !strings.Contains(dumps[0], "GET //app/../%61?b") {
		t.Errorf("without contember_client: %s\nwith it: %s", dumps[0], dumps[1])
	}
}

func TestEarlyDataGainsNoAddress(t *testing.T) {
	for _, server := range []string{"", "trusted_proxies static 10.0.1.0/24"} {
		e := NewEdge(t)
		e.Load(WithGlobals("order fake_connection first", Config(server, "fake_connection\n"+clientBlock(frontEnds)+
			"respond /ip \"{client_ip} {http.contember.client_ip}\"\n"+Shortcut(WithKey))))
		e.Send(balancer, "GET /ip", throughFront).WantBody(PublicPeer + " " + PublicPeer)
		e.Send(balancer, "GET /ip", throughFront, "Fake-Early-Data: 1").WantBody(balancer + " " + balancer)
		wantRefusal(e.From(balancer, throughFront, "Fake-Early-Data: 1"), http.StatusTooEarly)
	}
}

func TestTheEdgeTakesTheVerdictOnThePeer(t *testing.T) {
	edge := cookieMode + "country_from X-Country"
	for _, site := range []string{Shortcut(edge), Proxied(edge), "contember_proxy " + DeadAddr + "\nhandle_errors {\n" + Shortcut(edge) + "}"} {
		e := StartSite(t, clientBlock(frontEnds)+site)
		wantWarning(t)
		e.AnswerWith(ReplyJSON(SignInReply))
		headers := []string{throughFront, tokenPath, "X-Forwarded-Proto: https", "X-Country: CZ"}
		x := e.From(balancer, headers...)
		x.WantHeader(headerCountry, "CZ")
		x.WantCookie(secureCookie)

		// contember alone would trust this peer, and contember_client does not by default.
		x = e.From(PrivatePeer, headers...)
		x.WantHeader(headerClientIP, PrivatePeer)
		x.WantHeader(headerCountry)
		x.WantCookie(plainCookie)
	}
}

func TestTheFirstHandlerFindsTheClient(t *testing.T) {
	all := clientBlock("trusted_proxies 0.0.0.0/0\ntrusted_hops 3")
	for _, first := range []string{clientBlock(frontEnds), Block(frontEnds)} {
		StartSite(t, "route {\n"+first+all+Shortcut(WithKey)+"}").From(balancer, throughFront).WantHeader(headerClientIP, PublicPeer)
	}
}

func TestOptionsThatClientHandlerMakesUnusedAreNamed(t *testing.T) {
	for _, option := range []string{"trusted_proxies 10.0.0.1", "trusted_proxies_source static 10.0.0.1", "trust_private on", "client_ip_header X-A", "trusted_hops 1"} {
		name, _, _ := strings.Cut(option, " ")
		for _, site := range []string{Shortcut(option), Proxied(option), Shortcut("") + "handle_errors {\n" + Shortcut(option) + "}"} {
			StartSite(t, clientBlock(frontEnds)+site)
			wantWarning(t, "unused: "+name+".")
		}
	}
	StartSite(t, "contember_client /other/*\n"+Shortcut(frontEnds))
	wantWarning(t)
	for _, site := range []string{clientBlock("trusted_hops 1"), clientBlock("") + Shortcut("country_from X-A")} {
		StartSite(t, site)
		wantWarning(t, "apply only to trusted peers")
	}
}

func TestClientHandlerConfig(t *testing.T) {
	got, err := adapt(clientBlock("trusted_proxies 10.0.0.1\ntrusted_proxies_source static 10.0.0.2\ntrust_private on\nclient_ip_header X-A\ntrusted_hops 2"))
	if want := `{"client_ip_header":"X-A","handler":"contember_client","trust_private":true,"trusted_hops":2,"trusted_proxies":["10.0.0.1"],` +
		`"trusted_proxies_source":{"ranges":["10.0.0.2"],"source":"static"}}`; err != nil || !strings.Contains(got, want) {
		t.Errorf("got %s (%v)", got, err)
	}
	e := StartSite(t, "")
	for site, want := range map[string]string{
		clientBlock("api_key " + BackendKey):          `unknown option "api_key"`,
		clientBlock("trusted_proxies lb.example.com"): "to trust a host name",
		clientBlock("client_ip_header Cookie"):        "has another use",
		"contember_client 10.0.0.1":                   "contember_client takes a matcher and no other argument",
	} {
		err := e.TryLoad(Config("", site))
		if WantNoSecret(t, fmt.Sprint(err)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gave %v", site, err)
		}
	}
}

func TestReadersThatWouldMissTheClientAreNamed(t *testing.T) {
	const lax, proxy, forged = "trusted_proxies static 10.0.1.0/24\n", "the address of your proxy", "any client can forge"
	for _, reader := range []string{
		"@out not client_ip private_ranges; respond @out 403",
		"@out `!client_ip('10.0.0.0/8')`; abort @out",
		"@out `{client_ip} != '10.0.0.1'`; error @out 403",
		"@in vars client_ip 10.0.0.1; header @in X-In 1",
		"@in vars {client_ip} 10.0.0.1; handle /admin/* [ reverse_proxy @in app:1 ]",
		"@in client_ip 10.0.0.1; contember_proxy @in f:1",
		"request_header X-Real-IP {client_ip}",
		"forward_auth app:1 [ uri /; header_up X-Real-IP {client_ip} ]",
		"log_append <ip {client_ip}",
	} {
		for _, c := range []struct {
			server, site string
			want         []string
		}{
			{"", Shortcut(frontEnds), []string{proxy, "Add contember_client"}},
			{lax, Shortcut(frontEnds), []string{forged, "Add contember_client"}},
			{lax, Shortcut(""), []string{forged}},
			{"trusted_proxies_strict", Shortcut(frontEnds), []string{proxy}},
			{"", "contember_client /other/* {\n" + frontEnds + "}\n" + Shortcut(""), []string{proxy, "order contember_client first"}},
			{"", "route /other/* {\n" + clientBlock(frontEnds) + "}\n" + Shortcut(""), []string{proxy, "to the top of the site"}},
			{lax + "trusted_proxies_strict", Shortcut("trusted_hops 1"), []string{"the edge's own trust options", "Add contember_client"}},
			{lax + "trusted_proxies_strict", Shortcut(frontEnds), []string{"the edge's own trust options"}},

			{lax + "trusted_proxies_strict", clientBlock("trusted_hops 1") + Shortcut(""), nil},
			{"", Shortcut(""), nil},
			{lax + "trusted_proxies_strict", Shortcut(""), nil},
			{lax + "client_ip_headers CF-Connecting-IP", Shortcut(""), nil},
			{lax, clientBlock(frontEnds) + Shortcut(""), nil},
		} {
			t.Log(reader, c)
			NewEdge(t).Load(Config(c.server, layout(reader)+"\n"+c.site))
			wantWarning(t, c.want...)
		}
	}
}

func TestTheRemedyForAStrictServerStopsAForgedEntry(t *testing.T) {
	const allowlist = "@out not client_ip 198.51.100.0/24\nrespond @out 403\n"
	forged := "X-Forwarded-For: " + PublicPeer + ", 10.0.1.50" // from a user on the balancer's network
	e := NewEdge(t)
	e.Load(Config("trusted_proxies static 10.0.1.0/24\ntrusted_proxies_strict", allowlist+Shortcut("trusted_hops 1")))
	e.From(balancer, forged).WantHeader(headerClientIP, "10.0.1.50")
	wantWarning(t, "Add contember_client")

	Logs.Reset()
	e.Load(Config("trusted_proxies static 10.0.1.0/24\ntrusted_proxies_strict", allowlist+Shortcut("")+clientBlock("trusted_hops 1")))
	wantRefusal(e.From(balancer, forged), http.StatusForbidden)
	wantWarning(t)
}

func TestTheRemedyForAClientHandlerDependsOnItsPlace(t *testing.T) {
	const reader = "request_header X-Real-IP {client_ip}\n"
	for site, remedy := range map[string]string{
		reader + "handle [ contember_client [ trust_private on ]; contember_proxy e:1 ]":     "to the top of the site",
		"route [ " + reader + "contember_client [ trust_private on ]; contember_proxy e:1 ]": "to the top of the site",
		reader + "contember_client /a [ trust_private on ]; contember_proxy e:1":             "give it no matcher, and add",
	} {
		eachServerShape(t, site, func(t *testing.T) { wantWarning(t, remedy) })
	}
}

func TestReadersThatSeeTheRightAddressAreLeftAlone(t *testing.T) {
	for _, site := range []string{
		"@direct not remote_ip 10.0.1.0/24\nrespond @direct 403\nheader X-Peer {remote_host}\n" + Shortcut(frontEnds),
		"log_append ip {client_ip}\nheader >X-IP {client_ip}\n" + Shortcut(frontEnds+"header_up X-Real-IP {client_ip}"),
		"@out not client_ip private_ranges\nrespond @out 403\n" + Proxied(frontEnds),
		Shortcut(frontEnds) + "handle_errors {\nheader X-IP {client_ip}\n" + Shortcut(frontEnds) + "}",
	} {
		StartSite(t, site)
		wantWarning(t)
	}
}

func TestWhatStillSeesTheProxy(t *testing.T) {
	e := StartSite(t, clientBlock(frontEnds)+"@other not remote_ip "+balancer+"\nrespond @other 403\n"+
		"forward_auth UPSTREAM {\nuri /\nheader_up X-Real-IP {client_ip}\n}\nrespond ok")
	x := e.From(balancer, throughFront)
	x.WantHeader(headerForwardedFor, balancer)
	x.WantHeader("X-Real-IP", PublicPeer)
}

func TestAStrictServerDiffersOnMappedEntries(t *testing.T) {
	for client, forGuards := range map[string]string{"": "::ffff:" + balancer, clientBlock(""): PublicPeer} {
		e := NewEdge(t)
		e.Load(Config("trusted_proxies static 10.0.1.0/24\ntrusted_proxies_strict", client+"request_header X-Seen {client_ip}\n"+Shortcut("")))
		x := e.From(balancer, "X-Forwarded-For: "+PublicPeer+", ::ffff:"+balancer)
		x.WantHeader("X-Seen", forGuards)
		x.WantHeader(headerClientIP, PublicPeer)
	}
}
