package contember

import (
	"io"
	"net/http"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
	"github.com/caddy-contember/caddy-contember/internal/header"
)

func TestStripsAndInjects(t *testing.T) {
	for _, options := range []string{"", WithKey} {
		x := StartEdge(t, options).From(PublicPeer,
			"User-Agent: real", "user-agent: second",
			"X-Contember-Client-IP: "+ForgedIP, "x-contember-client-ip: 192.0.2.67", "X-CONTEMBER-CLIENT-IP: 192.0.2.68",
			"X-Contember-Client-User-Agent: forged", "x-contember-client-USER-agent: forged",
			"x-contember-client-geo-country: KP", "X-Contember-Client-Anything: x", "X_Contember_Client_IP: "+ForgedIP,
			"X-Other: kept")
		x.WantHeader(headerClientIP, PublicPeer)
		x.WantHeader(headerClientUserAgent, "real")
		x.WantHeader(headerCountry)
		x.WantHeader("X-Contember-Client-Anything")
		x.WantHeader("X_Contember_Client_IP")
		x.WantHeader("X-Other", "kept")
	}
}

func TestConnectionCannotRemoveOurHeaders(t *testing.T) {
	e := StartEdge(t, WithKey+"client_tokens pass\ncountry CZ\ncountry_header X-Geo")
	headers := []string{
		"User-Agent: real", "X-Hop: 1", "X-Forwarded-For: " + ForgedIP,
		"Connection: x-contember-client-ip,X-CONTEMBER-CLIENT-USER-AGENT , X-Hop",
		"connection: x-geo,\tauthorization, User-Agent, X-Forwarded-For, accept-encoding",
	}
	x := e.From(PublicPeer, headers...)
	x.WantHeader(headerClientIP, PublicPeer)
	x.WantHeader(headerClientUserAgent, "real")
	x.WantHeader("X-Geo", "CZ")
	x.WantHeader(headerAuthorization, "Bearer "+BackendKey)
	x.WantHeader(headerUserAgent, "caddy-contember")
	x.WantHeader(headerForwardedFor)
	x.WantHeader("Accept-Encoding", "identity")
	x.WantHeader("X-Hop")

	x = e.From(PublicPeer, append(headers, "Authorization: Bearer own")...)
	x.WantHeader(headerAuthorization, "Bearer own")
	x.WantHeader(headerUserAgent, "real")
	x.WantHeader(headerForwardedFor, PublicPeer)
}

func TestTrailersAreNotForwarded(t *testing.T) {
	e := StartEdge(t, WithKey)
	e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		body, _ := io.ReadAll(r.Body)
		_, _ = io.WriteString(w, string(body)+r.Trailer.Get(headerClientIP))
	})
	conn := DialAs(t, e.Addr, PublicPeer)
	defer conn.Close()
	x := e.RoundTrip(conn, "POST /tenant HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\nTrailer: X-Contember-Client-IP\r\n\r\n"+
		"4\r\nbody\r\n0\r\nX-Contember-Client-IP: "+ForgedIP+"\r\n\r\n")
	if x.Body != "body" {
		t.Errorf("the upstream read %q", x.Body)
	}
}

func TestUserAgent(t *testing.T) {
	t.Setenv("SOME_SECRET", SecretA)
	e := StartEdge(t, WithKey+"client_tokens pass")
	for sent, want := range map[string]string{
		strings.Repeat("a", 8192):       strings.Repeat("a", 512),
		strings.Repeat("a", 512):        strings.Repeat("a", 512),
		strings.Repeat("a", 511) + "é":  strings.Repeat("a", 511),
		strings.Repeat("\x80", 600):     strings.Repeat("\x80", 512),
		"{env.SOME_SECRET} {client_ip}": "{env.SOME_SECRET} {client_ip}",
	} {
		e.From(PublicPeer, "User-Agent: "+sent).WantHeader(headerClientUserAgent, want)
		e.From(PublicPeer, "User-Agent: "+sent, "Authorization: Bearer own").WantHeader(headerUserAgent, want)
	}
	e.From(PublicPeer).WantHeader(headerClientUserAgent, "")
	e.From(PublicPeer, "Authorization: Bearer own").WantHeader(headerUserAgent)
}

func TestCountry(t *testing.T) {
	t.Setenv("SOME_SECRET", SecretA)
	e := StartEdge(t, "country_from CF-IPCountry")
	e.From(PrivatePeer, "cf-ipcountry: KP", "CF-IPCountry: CZ", headerCountry+": YY").WantHeader(headerCountry, "CZ")
	e.From(PrivatePeer, "CF-IPCountry: "+strings.Repeat("x", 100)).WantHeader(headerCountry, strings.Repeat("x", 64))
	e.From(PrivatePeer, "CF-IPCountry: {env.SOME_SECRET}").WantHeader(headerCountry, "{env.SOME_SECRET}")
	e.From(PrivatePeer, "CF-IPCountry: ", headerCountry+": YY").WantHeader(headerCountry)
	e.From(PublicPeer, "CF-IPCountry: KP").WantHeader(headerCountry)

	e.Reload("country_from X-Geo\ncountry_header x-geo")
	e.From(PrivatePeer, "X-Geo: CZ").WantHeader("X-Geo", "CZ")
	x := e.From(PublicPeer, "X-GEO: KP", headerCountry+": YY")
	x.WantHeader("X-Geo")
	x.WantHeader(headerCountry)

	e.Reload("country {query.c}{header.X-Contember-Client-Geo-Country}{geoip.unknown}")
	e.Send(PublicPeer, "GET /?c=CZ", headerCountry+": KP").WantHeader(headerCountry, "CZ")
	e.Send(PublicPeer, "GET /?c=%7Benv.SOME_SECRET%7D").WantHeader(headerCountry, "{env.SOME_SECRET}")
	e.Send(PublicPeer, "GET /?c=a%0D%0Ab").WantHeader(headerCountry)
	e.Send(PublicPeer, "GET /").WantHeader(headerCountry)
}

func TestCredentialTable(t *testing.T) {
	const key = "Bearer " + BackendKey
	for _, mode := range []string{"replace", "pass"} {
		e := StartEdge(t, WithKey+"client_tokens "+mode)
		own := func(sent string) []string {
			if mode == "pass" {
				return []string{sent}
			}
			return []string{key}
		}
		sealed := e.SignIn()
		for _, c := range []struct{ sent, want []string }{
			{nil, []string{key}},
			{[]string{""}, []string{key}},
			{[]string{"Bearer __LOGIN_TOKEN__"}, []string{key}},
			{[]string{"bEaReR \t __LOGIN_TOKEN__"}, []string{key}},
			{[]string{"Bearer __SESSION_TOKEN__"}, nil},
			{[]string{"Bearer " + sealed}, []string{"Bearer " + RawToken}},
			{[]string{"bearer  " + sealed, "Bearer second"}, []string{"Bearer " + RawToken}},
			{[]string{"Bearer own", "Bearer second"}, own("Bearer own")},
			{[]string{"Bearer " + OtherKey}, own("Bearer " + OtherKey)},
			{[]string{"Basic dTpw"}, []string{key}},
			{[]string{OtherKey}, []string{key}},
		} {
			headers := []string{"User-Agent: real", "X-Forwarded-For: " + ForgedIP + ", " + PublicPeer}
			for _, value := range c.sent {
				headers = append(headers, "authorization: "+value)
			}
			x := e.From(PrivatePeer, headers...)
			x.WantHeader(headerAuthorization, c.want...)
			x.WantHeader(headerClientIP, PublicPeer)
			x.WantHeader(headerClientUserAgent, "real")
			if header.First(c.want) == key {
				x.WantHeader(headerForwardedFor)
				x.WantHeader(headerUserAgent, "caddy-contember")
			} else {
				x.WantHeader(headerForwardedFor, PublicPeer)
				x.WantHeader(headerUserAgent, "real")
			}
		}
	}
}

func TestWithoutKeyAuthorizationAndRepliesAreLeftAlone(t *testing.T) {
	e := StartEdge(t, "")
	e.AnswerWith(ReplyJSON(SignInReply))
	e.From(PublicPeer).WantHeader(headerAuthorization)
	for _, sent := range []string{"Bearer own", "Bearer __LOGIN_TOKEN__", "Bearer __SESSION_TOKEN__", "Bearer cseal1_00"} {
		x := e.From(PublicPeer, "Authorization: "+sent)
		x.WantHeader(headerAuthorization, sent)
		x.WantBody(SignInReply)
	}
}

func TestForwarder(t *testing.T) {
	t.Setenv("EDGE_NAME", "edge-1")
	e := StartEdge(t, WithKey+`forwarder "{env.EDGE_NAME} (eu)"`)
	e.From(PublicPeer, "User-Agent: real").WantHeader(headerUserAgent, "edge-1 (eu)")

	e.Reload(WithKey + "forwarder off")
	x := e.From(PublicPeer, "User-Agent: real", "X-Forwarded-For: "+ForgedIP)
	x.WantHeader(headerAuthorization, "Bearer "+BackendKey)
	x.WantHeader(headerUserAgent, "real")
	x.WantHeader(headerForwardedFor, PublicPeer)
}

func TestBorrowedKeyLosesPrivilegedHeaders(t *testing.T) {
	e := StartEdge(t, WithKey+"client_tokens pass")
	headers := []string{
		"x-contember-assume-identity: 1", "X-Contember-Assume-Identity: 2", "X-CONTEMBER-ASSUME-MEMBERSHIP: 1",
		"X-Contember-Debug: 1", "X-Contember-Test-Session: 1", "X-Contember-Ref: 1", "X-Contember-Force-Ok: 1",
	}
	borrowed, own := e.From(PublicPeer, headers...), e.From(PublicPeer, append(headers, "Authorization: Bearer own")...)
	borrowed.WantHeader("X-Contember-Assume-Identity")
	own.WantHeader("X-Contember-Assume-Identity", "1", "2")
	for _, name := range []string{"X-Contember-Assume-Membership", "X-Contember-Debug", "X-Contember-Test-Session"} {
		borrowed.WantHeader(name)
		own.WantHeader(name, "1")
	}
	borrowed.WantHeader("X-Contember-Ref", "1")
	borrowed.WantHeader("X-Contember-Force-Ok", "1")
}

func TestCaddyAgreesOnTheClient(t *testing.T) {
	e := NewEdge(t)
	e.Load(Config("trusted_proxies static private_ranges", "log\n"+Block("")+`reverse_proxy UPSTREAM {
		header_up X-Seen "{http.contember.client_ip} {client_ip} {remote_host}"
	}`))
	e.From(PrivatePeer, "X-Forwarded-For: "+ForgedIP+", "+PublicPeer).WantHeader("X-Seen", PublicPeer+" "+PublicPeer+" "+PrivatePeer)
	if line := LogLine(t, "handled request"); !strings.Contains(line, `"client_ip":"`+PublicPeer+`"`) {
		t.Errorf("access log: %s", line)
	}
}

func TestSecretsStayOnTheForwardedRequest(t *testing.T) {
	e := StartSite(t, "log\n"+Block(WithKey)+`reverse_proxy UPSTREAM {
		header_up X-Seen "[{header.Authorization}] [{header.X-Contember-Client-IP}]"
	}
	handle_errors {
		respond "error route: [{header.Authorization}] {err.message}"
	}`)
	sealed := e.SignIn()
	e.From(PublicPeer, "X-Contember-Client-IP: "+ForgedIP).WantHeader("X-Seen", "[] []")
	e.From(PublicPeer, "Authorization: Bearer "+sealed).WantHeader("X-Seen", "[Bearer "+sealed+"] []")

	e.Upstream.Close()
	for _, sent := range []string{"", "Bearer " + sealed} {
		x := e.From(PublicPeer, "Authorization: "+sent)
		if !strings.HasPrefix(x.Body, "error route: ["+sent+"]") {
			t.Errorf("got %q", x.Body)
		}
		WantNoSecret(t, x.Body)
	}
	LogLine(t, `"status":502`)
	WantNoSecret(t, Logs.String())
}

func TestHandlerTwice(t *testing.T) {
	const country = "country_from CF-IPCountry\n"
	for name, site := range map[string]string{
		"the same":      Block(WithKey+country) + Block(WithKey+country),
		"key second":    Block(country) + Block(WithKey),
		"key first":     Block(WithKey) + Block(country),
		"the first key": Block(WithKey+country) + Block("api_key "+OtherKey),
	} {
		t.Run(name, func(t *testing.T) {
			e := StartSite(t, "route {\n"+site+"reverse_proxy UPSTREAM\n}")
			headers := []string{"User-Agent: real", "CF-IPCountry: CZ", "X-Forwarded-For: " + ForgedIP + ", " + PublicPeer}
			anonymous := e.From(PrivatePeer, headers...)
			anonymous.WantHeader(headerAuthorization, "Bearer "+BackendKey)
			anonymous.WantHeader(headerUserAgent, "caddy-contember")
			anonymous.WantHeader(headerForwardedFor)
			signedIn := e.From(PrivatePeer, append(headers, "Authorization: Bearer "+e.SignIn())...)
			signedIn.WantHeader(headerAuthorization, "Bearer "+RawToken)
			signedIn.WantHeader(headerForwardedFor, PublicPeer)
			for _, x := range []Exchange{anonymous, signedIn} {
				x.WantHeader(headerClientIP, PublicPeer)
				x.WantHeader(headerClientUserAgent, "real")
				x.WantHeader(headerCountry, "CZ")
			}
		})
	}
}

func TestHandlerAgainInAnErrorRoute(t *testing.T) {
	e := StartSite(t, Block(WithKey)+"reverse_proxy "+DeadAddr+"\nhandle_errors {\n"+Proxied(WithKey)+"}")
	x := e.Send(PrivatePeer, "GET /tenant", "Authorization: Bearer "+e.SignIn(), "X-Forwarded-For: "+PublicPeer)
	x.WantHeader(headerAuthorization, "Bearer "+RawToken)
	x.WantHeader(headerClientIP, PublicPeer)
}

func TestAnErrorRouteKeepsAClientFromAStrippedHeader(t *testing.T) {
	const options = WithKey + "client_ip_header X-Contember-Client-IP\nuser_agent_from X-Contember-Client-User-Agent"
	e := StartSite(t, Block(options)+"reverse_proxy "+DeadAddr+"\nhandle_errors {\n"+Proxied(options)+"}")
	x := e.From(PrivatePeer, "X-Contember-Client-IP: "+PublicPeer, "X-Contember-Client-User-Agent: real")
	x.WantHeader(headerClientIP, PublicPeer)
	x.WantHeader(headerClientUserAgent, "real")
}

func TestRetryToASecondUpstream(t *testing.T) {
	e := StartSite(t, Block(WithKey)+"reverse_proxy "+DeadAddr+` UPSTREAM {
		lb_policy round_robin
		lb_retries 2
		header_up X-Upstream {upstream_hostport}
	}`)
	sealed := e.SignIn()
	for range 2 {
		x := e.From(PrivatePeer, "X-Forwarded-For: "+PublicPeer)
		x.WantHeader(headerClientIP, PublicPeer)
		x.WantHeader(headerForwardedFor)
		x.WantHeader(headerAuthorization, "Bearer "+BackendKey)
		x = e.From(PrivatePeer, "X-Forwarded-For: "+PublicPeer, "Authorization: Bearer "+sealed)
		x.WantHeader(headerForwardedFor, PublicPeer)
		x.WantHeader(headerAuthorization, "Bearer "+RawToken)
	}
	LogLine(t, "refused")
}

func TestMain(m *testing.M) { Main(m) }
