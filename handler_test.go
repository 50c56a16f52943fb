package contember

import (
	"io"
	"net/http"
	"strings"
	"testing"
)

func TestStripsAndInjects(t *testing.T) {
	for _, options := range []string{"", withKey} {
		x := startEdge(t, options).from(publicPeer,
			"User-Agent: real", "user-agent: second",
			"X-Contember-Client-IP: "+forgedIP, "x-contember-client-ip: 192.0.2.67", "X-CONTEMBER-CLIENT-IP: 192.0.2.68",
			"X-Contember-Client-User-Agent: forged", "x-contember-client-USER-agent: forged",
			"x-contember-client-geo-country: XX", "X-Contember-Client-Anything: x", "X_Contember_Client_IP: "+forgedIP,
			"X-Other: kept")
		x.wantHeader(headerClientIP, publicPeer)
		x.wantHeader(headerClientUserAgent, "real")
		x.wantHeader(headerCountry)
		x.wantHeader("X-Contember-Client-Anything")
		x.wantHeader("X_Contember_Client_IP")
		x.wantHeader("X-Other", "kept")
	}
}

func TestConnectionCannotRemoveOurHeaders(t *testing.T) {
	e := startEdge(t, withKey+"client_tokens pass\ncountry CZ\ncountry_header X-Geo")
	headers := []string{
		"User-Agent: real", "X-Hop: 1", "X-Forwarded-For: " + forgedIP,
		"Connection: x-contember-client-ip,X-CONTEMBER-CLIENT-USER-AGENT , X-Hop",
		"connection: x-geo,\tauthorization, User-Agent, X-Forwarded-For, accept-encoding",
	}
	x := e.from(publicPeer, headers...)
	x.wantHeader(headerClientIP, publicPeer)
	x.wantHeader(headerClientUserAgent, "real")
	x.wantHeader("X-Geo", "CZ")
	x.wantHeader(headerAuthorization, "Bearer "+backendKey)
	x.wantHeader(headerUserAgent, "caddy-contember")
	x.wantHeader(headerForwardedFor)
	x.wantHeader("Accept-Encoding", "identity")
	x.wantHeader("X-Hop")

	x = e.from(publicPeer, append(headers, "Authorization: Bearer own")...)
	x.wantHeader(headerAuthorization, "Bearer own")
	x.wantHeader(headerUserAgent, "real")
	x.wantHeader(headerForwardedFor, publicPeer)
}

func TestTrailersAreNotForwarded(t *testing.T) {
	e := startEdge(t, withKey)
	e.answerWith(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		body, _ := io.ReadAll(r.Body)
		_, _ = io.WriteString(w, string(body)+r.Trailer.Get(headerClientIP))
	})
	conn := dialAs(t, e.addr, publicPeer)
	defer conn.Close()
	x := e.roundTrip(conn, "POST /tenant HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\nTrailer: X-Contember-Client-IP\r\n\r\n"+
		"4\r\nbody\r\n0\r\nX-Contember-Client-IP: "+forgedIP+"\r\n\r\n")
	if x.body != "body" {
		t.Errorf("the upstream read %q", x.body)
	}
}

func TestUserAgent(t *testing.T) {
	t.Setenv("SOME_SECRET", secretA)
	e := startEdge(t, withKey+"client_tokens pass")
	for sent, want := range map[string]string{
		strings.Repeat("a", 8192):       strings.Repeat("a", 512),
		strings.Repeat("a", 512):        strings.Repeat("a", 512),
		strings.Repeat("a", 511) + "é":  strings.Repeat("a", 511),
		strings.Repeat("\x80", 600):     strings.Repeat("\x80", 512),
		"{env.SOME_SECRET} {client_ip}": "{env.SOME_SECRET} {client_ip}",
	} {
		e.from(publicPeer, "User-Agent: "+sent).wantHeader(headerClientUserAgent, want)
		e.from(publicPeer, "User-Agent: "+sent, "Authorization: Bearer own").wantHeader(headerUserAgent, want)
	}
	e.from(publicPeer).wantHeader(headerClientUserAgent, "")
	e.from(publicPeer, "Authorization: Bearer own").wantHeader(headerUserAgent)
}

func TestCountry(t *testing.T) {
	t.Setenv("SOME_SECRET", secretA)
	e := startEdge(t, "country_from CF-IPCountry")
	e.from(privatePeer, "cf-ipcountry: XX", "CF-IPCountry: CZ", headerCountry+": YY").wantHeader(headerCountry, "CZ")
	e.from(privatePeer, "CF-IPCountry: "+strings.Repeat("x", 100)).wantHeader(headerCountry, strings.Repeat("x", 64))
	e.from(privatePeer, "CF-IPCountry: {env.SOME_SECRET}").wantHeader(headerCountry, "{env.SOME_SECRET}")
	e.from(privatePeer, "CF-IPCountry: ", headerCountry+": YY").wantHeader(headerCountry)
	e.from(publicPeer, "CF-IPCountry: XX").wantHeader(headerCountry)

	e.reload("country_from X-Geo\ncountry_header x-geo")
	e.from(privatePeer, "X-Geo: CZ").wantHeader("X-Geo", "CZ")
	x := e.from(publicPeer, "X-GEO: XX", headerCountry+": YY")
	x.wantHeader("X-Geo")
	x.wantHeader(headerCountry)

	e.reload("country {query.c}{header.X-Contember-Client-Geo-Country}{geoip.unknown}")
	e.send(publicPeer, "GET /?c=CZ", headerCountry+": XX").wantHeader(headerCountry, "CZ")
	e.send(publicPeer, "GET /?c=%7Benv.SOME_SECRET%7D").wantHeader(headerCountry, "{env.SOME_SECRET}")
	e.send(publicPeer, "GET /?c=a%0D%0Ab").wantHeader(headerCountry)
	e.send(publicPeer, "GET /").wantHeader(headerCountry)
}

func TestCredentialTable(t *testing.T) {
	const key = "Bearer " + backendKey
	for _, mode := range []string{"replace", "pass"} {
		e := startEdge(t, withKey+"client_tokens "+mode)
		own := func(sent string) []string {
			if mode == "pass" {
				return []string{sent}
			}
			return []string{key}
		}
		sealed := e.signIn()
		for _, c := range []struct{ sent, want []string }{
			{nil, []string{key}},
			{[]string{""}, []string{key}},
			{[]string{"Bearer __LOGIN_TOKEN__"}, []string{key}},
			{[]string{"bEaReR \t __LOGIN_TOKEN__"}, []string{key}},
			{[]string{"Bearer __SESSION_TOKEN__"}, nil},
			{[]string{"Bearer " + sealed}, []string{"Bearer " + rawToken}},
			{[]string{"bearer  " + sealed, "Bearer second"}, []string{"Bearer " + rawToken}},
			{[]string{"Bearer own", "Bearer second"}, own("Bearer own")},
			{[]string{"Bearer " + otherKey}, own("Bearer " + otherKey)},
			{[]string{"Basic dTpw"}, own("Basic dTpw")},
		} {
			headers := []string{"User-Agent: real", "X-Forwarded-For: " + forgedIP + ", " + publicPeer}
			for _, value := range c.sent {
				headers = append(headers, "authorization: "+value)
			}
			x := e.from(privatePeer, headers...)
			x.wantHeader(headerAuthorization, c.want...)
			x.wantHeader(headerClientIP, publicPeer)
			x.wantHeader(headerClientUserAgent, "real")
			if first(c.want) == key {
				x.wantHeader(headerForwardedFor)
				x.wantHeader(headerUserAgent, "caddy-contember")
			} else {
				x.wantHeader(headerForwardedFor, publicPeer)
				x.wantHeader(headerUserAgent, "real")
			}
		}
	}
}

func TestWithoutKeyAuthorizationAndRepliesAreLeftAlone(t *testing.T) {
	e := startEdge(t, "")
	e.answerWith(replyJSON(signInReply))
	e.from(publicPeer).wantHeader(headerAuthorization)
	for _, sent := range []string{"Bearer own", "Bearer __LOGIN_TOKEN__", "Bearer __SESSION_TOKEN__", "Bearer cseal1_00"} {
		x := e.from(publicPeer, "Authorization: "+sent)
		x.wantHeader(headerAuthorization, sent)
		x.wantBody(signInReply)
	}
}

func TestForwarder(t *testing.T) {
	t.Setenv("EDGE_NAME", "edge-1")
	e := startEdge(t, withKey+`forwarder "{env.EDGE_NAME} (eu)"`)
	e.from(publicPeer, "User-Agent: real").wantHeader(headerUserAgent, "edge-1 (eu)")

	e.reload(withKey + "forwarder off")
	x := e.from(publicPeer, "User-Agent: real", "X-Forwarded-For: "+forgedIP)
	x.wantHeader(headerAuthorization, "Bearer "+backendKey)
	x.wantHeader(headerUserAgent, "real")
	x.wantHeader(headerForwardedFor, publicPeer)
}

func TestBorrowedKeyLosesPrivilegedHeaders(t *testing.T) {
	e := startEdge(t, withKey+"client_tokens pass")
	headers := []string{
		"x-contember-assume-identity: 1", "X-Contember-Assume-Identity: 2", "X-CONTEMBER-ASSUME-MEMBERSHIP: 1",
		"X-Contember-Debug: 1", "X-Contember-Test-Session: 1", "X-Contember-Ref: 1", "X-Contember-Force-Ok: 1",
	}
	borrowed, own := e.from(publicPeer, headers...), e.from(publicPeer, append(headers, "Authorization: Bearer own")...)
	borrowed.wantHeader("X-Contember-Assume-Identity")
	own.wantHeader("X-Contember-Assume-Identity", "1", "2")
	for _, name := range []string{"X-Contember-Assume-Membership", "X-Contember-Debug", "X-Contember-Test-Session"} {
		borrowed.wantHeader(name)
		own.wantHeader(name, "1")
	}
	borrowed.wantHeader("X-Contember-Ref", "1")
	borrowed.wantHeader("X-Contember-Force-Ok", "1")
}

func TestCaddyAgreesOnTheClient(t *testing.T) {
	e := newEdge(t)
	e.load(config("trusted_proxies static private_ranges", "log\n"+block("")+`reverse_proxy UPSTREAM {
		header_up X-Seen "{http.contember.client_ip} {client_ip} {remote_host}"
	}`))
	e.from(privatePeer, "X-Forwarded-For: "+forgedIP+", "+publicPeer).wantHeader("X-Seen", publicPeer+" "+publicPeer+" "+privatePeer)
	if line := logLine(t, "handled request"); !strings.Contains(line, `"client_ip":"`+publicPeer+`"`) {
		t.Errorf("access log: %s", line)
	}
}

func TestSecretsStayOnTheForwardedRequest(t *testing.T) {
	e := startSite(t, "log\n"+block(withKey)+`reverse_proxy UPSTREAM {
		header_up X-Seen "[{header.Authorization}] [{header.X-Contember-Client-IP}]"
	}
	handle_errors {
		respond "error route: [{header.Authorization}] {err.message}"
	}`)
	sealed := e.signIn()
	e.from(publicPeer, "X-Contember-Client-IP: "+forgedIP).wantHeader("X-Seen", "[] []")
	e.from(publicPeer, "Authorization: Bearer "+sealed).wantHeader("X-Seen", "[Bearer "+sealed+"] []")

	e.upstream.Close()
	for _, sent := range []string{"", "Bearer " + sealed} {
		x := e.from(publicPeer, "Authorization: "+sent)
		if !strings.HasPrefix(x.body, "error route: ["+sent+"]") {
			t.Errorf("got %q", x.body)
		}
		wantNoSecret(t, x.body)
	}
	logLine(t, `"status":502`)
	wantNoSecret(t, logs.String())
}

func TestHandlerTwice(t *testing.T) {
	const country = "country_from CF-IPCountry\n"
	for name, site := range map[string]string{
		"the same":      block(withKey+country) + block(withKey+country),
		"key second":    block(country) + block(withKey),
		"key first":     block(withKey) + block(country),
		"the first key": block(withKey+country) + block("api_key "+otherKey),
	} {
		t.Run(name, func(t *testing.T) {
			e := startSite(t, "route {\n"+site+"reverse_proxy UPSTREAM\n}")
			headers := []string{"User-Agent: real", "CF-IPCountry: CZ", "X-Forwarded-For: " + forgedIP + ", " + publicPeer}
			anonymous := e.from(privatePeer, headers...)
			anonymous.wantHeader(headerAuthorization, "Bearer "+backendKey)
			anonymous.wantHeader(headerUserAgent, "caddy-contember")
			anonymous.wantHeader(headerForwardedFor)
			signedIn := e.from(privatePeer, append(headers, "Authorization: Bearer "+e.signIn())...)
			signedIn.wantHeader(headerAuthorization, "Bearer "+rawToken)
			signedIn.wantHeader(headerForwardedFor, publicPeer)
			for _, x := range []exchange{anonymous, signedIn} {
				x.wantHeader(headerClientIP, publicPeer)
				x.wantHeader(headerClientUserAgent, "real")
				x.wantHeader(headerCountry, "CZ")
			}
		})
	}
}

func TestHandlerAgainInAnErrorRoute(t *testing.T) {
	e := startSite(t, block(withKey)+"reverse_proxy "+freeAddr(t)+"\nhandle_errors {\n"+proxied(withKey)+"}")
	x := e.send(privatePeer, "GET /tenant", "Authorization: Bearer "+e.signIn(), "X-Forwarded-For: "+publicPeer)
	x.wantHeader(headerAuthorization, "Bearer "+rawToken)
	x.wantHeader(headerClientIP, publicPeer)
}

func TestRetryToASecondUpstream(t *testing.T) {
	e := startSite(t, block(withKey)+"reverse_proxy "+freeAddr(t)+` UPSTREAM {
		lb_policy round_robin
		lb_retries 2
		header_up X-Upstream {upstream_hostport}
	}`)
	sealed := e.signIn()
	for range 2 {
		x := e.from(privatePeer, "X-Forwarded-For: "+publicPeer)
		x.wantHeader(headerClientIP, publicPeer)
		x.wantHeader(headerForwardedFor)
		x.wantHeader(headerAuthorization, "Bearer "+backendKey)
		x = e.from(privatePeer, "X-Forwarded-For: "+publicPeer, "Authorization: Bearer "+sealed)
		x.wantHeader(headerForwardedFor, publicPeer)
		x.wantHeader(headerAuthorization, "Bearer "+rawToken)
	}
	logLine(t, "refused")
}
