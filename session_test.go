package contember

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
)

var sealedPattern = regexp.MustCompile(`cseal1_[0-9a-f]{96}`)

// signIn returns rawToken as the edge seals it. The upstream goes on sending it.
func (e *edge) signIn() string {
	e.t.Helper()
	e.answerWith(replyJSON(signInReply))
	return e.from(publicPeer).sealedToken()
}

func (x exchange) sealedToken() string {
	x.t.Helper()
	x.wantSealed(signInReply)
	return sealedPattern.FindString(x.body)
}

// wantSealed checks that the body is reply with each rawToken sealed.
func (x exchange) wantSealed(reply string) {
	x.t.Helper()
	wantNoSecret(x.t, x.body+fmt.Sprint(x.header))
	if got := sealedPattern.ReplaceAllString(x.body, rawToken); got != reply || x.bodyErr != nil {
		x.t.Errorf("got %d %.300q (%v), want the sealed form of %.300q", x.status, x.body, x.bodyErr, reply)
	}
	if got := x.header.Values("Cache-Control"); len(got) != 1 || got[0] != "no-store" {
		x.t.Errorf("Cache-Control: %q", got)
	}
}

func (x exchange) wantBody(want string) {
	x.t.Helper()
	if x.body != want || x.bodyErr != nil {
		x.t.Errorf("got %d %.300q (%v), want %.300q", x.status, x.body, x.bodyErr, want)
	}
}

func (x exchange) wantRejected() {
	x.t.Helper()
	x.wantError(401, "session token")
	if x.upstream != nil {
		x.t.Errorf("the request was forwarded with %q", x.upstream.Header[headerAuthorization])
	}
}

func gzipped(text string) string {
	var out bytes.Buffer
	writer := gzip.NewWriter(&out)
	_, _ = io.WriteString(writer, text)
	writer.Close()
	return out.String()
}

// dieAfter sends the start of a JSON reply and closes the connection.
func dieAfter(headers, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n"+headers+"\r\n"+body)
			conn.Close()
		}
	}
}

func TestSealsByShape(t *testing.T) {
	e := startEdge(t, withKey)
	reply := strings.ReplaceAll(`{ "data": {"a":{"x":"T","y" : "T"}, "b\"\\":["T", 1.50, "\u00e9"], "T":null},
		"errors":[{"path":["T"]}] }`+"\n", "T", rawToken)
	for _, status := range []int{200, 400, 500} {
		for _, contentType := range []string{"application/json", "Application/JSON; charset=utf-8", "application/graphql-response+json", ""} {
			e.answerWith(replyStatus(status, reply, "Content-Type: "+contentType, `ETag: "1"`, "Cache-Control: max-age=60"))
			for _, request := range []string{"POST /tenant", "GET /tenant?query=mutation%7BsignIn%7D"} {
				x := e.send(publicPeer, request)
				x.wantSealed(reply)
				if x.status != status || x.header.Get("ETag") != "" || x.header.Get("Content-Length") != strconv.Itoa(len(x.body)) {
					t.Errorf("got %d %v", x.status, x.header)
				}
			}
		}
	}
}

func TestRepliesWithoutTokensAreUnchanged(t *testing.T) {
	e := startEdge(t, withKey)
	for _, c := range []struct {
		status            int
		contentType, body string
	}{
		{200, "application/json", fmt.Sprintf(`["%s0", "%s", "%s", "x\"%[1]s"]`, rawToken, rawToken[1:], strings.ToUpper(rawToken))},
		{200, "text/html", `<a id="` + rawToken + `">`},
		{404, "text/plain", "Not Found"},
		{200, "", "App is running"},
		{200, "application/json", ""},
		{204, "application/json", ""},
		{200, "application/octet-stream", strings.Repeat("x", maxReply+1)},
	} {
		e.answerWith(replyStatus(c.status, c.body, "Content-Type: "+c.contentType, "Cache-Control: max-age=60", `ETag: "1"`))
		x := e.from(publicPeer)
		x.wantBody(c.body)
		if x.status != c.status || x.header.Get("Cache-Control") != "max-age=60" || x.header.Get("ETag") != `"1"` {
			t.Errorf("got %d %v", x.status, x.header)
		}
	}
	e.answerWith(replyJSON(signInReply))
	if x := e.send(publicPeer, "HEAD /tenant"); x.status != 200 {
		t.Errorf("HEAD got %d", x.status)
	}
}

func TestSessionsPlain(t *testing.T) {
	e := startEdge(t, withKey)
	sealed := e.signIn()
	e.reload(withKey + "sessions plain\nclient_tokens pass")
	e.from(publicPeer).wantBody(signInReply)
	e.from(publicPeer, "Authorization: Bearer "+rawToken).wantHeader(headerAuthorization, "Bearer "+rawToken)
	e.from(publicPeer, "Authorization: Bearer "+sealed).wantHeader(headerAuthorization, "Bearer "+rawToken)
}

func TestCompressedReplies(t *testing.T) {
	e := startEdge(t, withKey)
	e.answerWith(replyJSON(gzipped(signInReply), "Content-Encoding: GZip"))
	x := e.from(publicPeer, "Accept-Encoding: br, gzip, zstd")
	x.wantHeader("Accept-Encoding", "identity")
	x.wantSealed(signInReply)
	if got := x.header.Get("Content-Encoding"); got != "" {
		t.Errorf("Content-Encoding: %s", got)
	}

	for _, c := range []struct{ encoding, body, cause string }{
		{"br", signInReply, "Content-Encoding"},
		{"gzip, gzip", gzipped(gzipped(signInReply)), "Content-Encoding"},
		{"gzip", signInReply, "Content-Encoding"},
		{"gzip", gzipped(signInReply)[:len(gzipped(signInReply))-4], "cut short"},
		{"gzip", gzipped(signInReply + strings.Repeat(" ", maxReply)), "4 MiB"},
		{"identity", gzipped(signInReply), "not valid JSON"},
	} {
		e.answerWith(replyJSON(c.body, "Content-Encoding: "+c.encoding))
		e.from(publicPeer).wantError(502, c.cause)
	}
}

func TestEncodeBesideTheHandler(t *testing.T) {
	const encode = "encode gzip {\nminimum_length 1\n}\n"
	e := startSite(t, encode+proxied(withKey))
	e.answerWith(replyJSON(signInReply))
	x := e.from(publicPeer, "Accept-Encoding: gzip")
	reader, err := gzip.NewReader(strings.NewReader(x.body))
	if err != nil {
		t.Fatal(err)
	}
	body, err := io.ReadAll(reader)
	x.body, x.bodyErr = string(body), err
	x.wantSealed(signInReply)

	e.load(config("", "route {\n"+block(withKey)+encode+"reverse_proxy UPSTREAM\n}"))
	e.from(publicPeer, "Accept-Encoding: gzip").wantSealed(signInReply)
}

func TestRangeRequests(t *testing.T) {
	e := startEdge(t, withKey)
	e.answerWith(func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "reply.json", time.Time{}, strings.NewReader(signInReply))
	})
	for _, ranges := range []string{"bytes=50-80", "bytes=0-60,61-"} {
		e.send(publicPeer, "GET /tenant", "Range: "+ranges).wantSealed(signInReply)
	}
	for _, ranges := range []string{"bytes=50-80", "bytes=0-60,61-"} {
		e.load(config("", block(withKey)+"reverse_proxy UPSTREAM {\nheader_up Range "+ranges+"\n}"))
		e.send(publicPeer, "GET /tenant").wantError(502, "partial")
	}
}

func TestNoTunnelToTheTenantAPI(t *testing.T) {
	startEdge(t, withKey).send(publicPeer, "GET /tenant", "Connection: Upgrade", "Upgrade: h2c").wantHeader("Upgrade")
}

func TestTokenSplitAcrossWrites(t *testing.T) {
	e := startSite(t, block(withKey)+"reverse_proxy UPSTREAM {\nflush_interval -1\n}")
	e.answerWith(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Set("Content-Type", "application/json")
		for _, c := range []byte(signInReply) {
			_, _ = w.Write([]byte{c})
			_ = http.NewResponseController(w).Flush()
		}
	})
	e.from(publicPeer).wantSealed(signInReply)
}

func TestReplyCutShort(t *testing.T) {
	e := startEdge(t, withKey)
	for n := 1; n < len(signInReply); n++ {
		part := signInReply[:n]
		for _, upstream := range []http.HandlerFunc{
			dieAfter("Content-Length: "+strconv.Itoa(len(signInReply))+"\r\n", part),
			dieAfter("Transfer-Encoding: chunked\r\n", fmt.Sprintf("%x\r\n%s\r\n", n, part)),
			dieAfter("Connection: close\r\n", part), // looks like a clean end
			replyJSON(part, "Content-Type: "),
		} {
			e.answerWith(upstream)
			e.from(publicPeer).wantError(502, "cut short")
		}
	}
	wantNoSecret(t, logs.String())
}

func TestReplySizeLimit(t *testing.T) {
	e := startEdge(t, withKey)
	largest := signInReply + strings.Repeat(" ", maxReply-len(signInReply))
	e.answerWith(replyJSON(largest))
	e.from(publicPeer).wantSealed(largest)

	// These never end, so an answer shows that the edge did not wait for the end.
	for _, start := range []http.HandlerFunc{
		replyJSON(largest + " "),
		replyJSON("", "Content-Length: "+strconv.Itoa(maxReply+1)),
	} {
		release := make(chan struct{})
		e.answerWith(func(w http.ResponseWriter, r *http.Request) {
			start(w, r)
			_ = http.NewResponseController(w).Flush()
			select {
			case <-release:
			case <-r.Context().Done():
			}
		})
		e.from(publicPeer).wantError(502, "4 MiB")
		close(release)
	}
}

func TestSealedTokenOutlivesTheEdge(t *testing.T) {
	const session = "Bearer " + rawToken
	e := startEdge(t, withKey)
	byKey := "Authorization: Bearer " + e.signIn()

	if err := caddy.Stop(); err != nil {
		t.Fatal(err)
	}
	e = startEdge(t, withKey)
	e.from(publicPeer, byKey).wantHeader(headerAuthorization, session)

	// The key is rotated: with nothing else, and then as docs/sessions.md says.
	e.reload("api_key " + otherKey)
	e.from(publicPeer, byKey).wantRejected()
	e.reload("api_key " + otherKey + "\nsession_secret " + secretA + " " + backendKey)
	e.from(publicPeer, byKey).wantHeader(headerAuthorization, session)
	byA := "Authorization: Bearer " + e.signIn()

	// The secret is rotated.
	e.reload(withKey + "session_secret " + secretB + " " + secretA)
	e.from(publicPeer, byA).wantHeader(headerAuthorization, session)
	e.from(publicPeer, byKey).wantRejected()
	byB := "Authorization: Bearer " + e.signIn()
	e.reload(withKey + "session_secret " + secretB)
	e.from(publicPeer, byB).wantHeader(headerAuthorization, session)
	e.from(publicPeer, byA).wantRejected()
}

func TestSecondEdge(t *testing.T) {
	e := newEdge(t)
	site := func(host, options string) string {
		return "@" + host + " host " + host + "\nhandle @" + host + " {\n" + proxied(options) + "}\n"
	}
	e.load(config("", site("api.example.com", withKey+"session_secret "+secretA)+
		site("second", "api_key "+otherKey+"\nsession_secret "+secretA)+site("foreign", withKey+"session_secret "+secretB)))
	sealed := "Authorization: Bearer " + e.signIn()
	e.from(publicPeer, sealed, "Host: second").wantHeader(headerAuthorization, "Bearer "+rawToken)
	e.from(publicPeer, sealed, "Host: foreign").wantRejected()
}

func TestDamagedTokenNeverFallsBack(t *testing.T) {
	for _, mode := range []string{"replace", "pass"} {
		e := startEdge(t, withKey+"client_tokens "+mode)
		sealed := e.signIn()
		damaged := []string{sealed + "0", sealed + " x", strings.ToUpper(sealed), "cseal1_" + strings.ToUpper(sealed[7:]), "cseal2_00"}
		for i := range len(sealed) {
			other := map[bool]string{true: "1", false: "0"}[sealed[i] == '0']
			damaged = append(damaged, sealed[:i]+other+sealed[i+1:], sealed[:max(i, 1)])
		}
		for _, token := range damaged {
			e.from(publicPeer, "Authorization: Bearer "+token).wantRejected()
		}
		// Without this, an application on another origin sees a network error and stays "signed in".
		if x := e.from(publicPeer, "Authorization: Bearer cseal"); x.header.Get("Access-Control-Allow-Origin") != "*" {
			t.Errorf("headers: %v", x.header)
		}
	}
}

// Users have stored tokens and cookies like this one. Never change it or its test.
const storedToken = "cseal1_000102030405060708090a0b632ae15679138c891a5f39332e7d3f69acce5dc2e33726af790d6f98a8500999221651d2"

func TestStoredVersion1SessionsOpen(t *testing.T) {
	e := startEdge(t, cookieMode+"session_secret first-session-secret-of-32-chars")
	for _, x := range []exchange{
		e.from(publicPeer, "Authorization: Bearer "+storedToken),
		e.from(publicPeer, wantSession, "Cookie: contember_session="+storedToken),
		e.from(privatePeer, wantSession, "Cookie: __Host-contember_session="+storedToken, "X-Forwarded-Proto: https"),
	} {
		x.wantHeader(headerAuthorization, "Bearer a1b2c3d4e5f60718293a4b5c6d7e8f9012345678")
	}
}
