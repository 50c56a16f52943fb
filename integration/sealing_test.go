package integration

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func gzipped(text string) string {
	var out bytes.Buffer
	writer := gzip.NewWriter(&out)
	_, _ = io.WriteString(writer, text)
	writer.Close()
	return out.String()
}

func TestSealsByShape(t *testing.T) {
	e := StartEdge(t, WithKey)
	reply := strings.ReplaceAll(`{ "data": {"a":{"x":"T","y" : "T"}, "b\"\\":["T", 1.50, "\u00e9"], "T":null},
		"errors":[{"path":["T"]}] }`+"\n", "T", RawToken)
	for _, status := range []int{200, 400, 500} {
		for _, contentType := range []string{"application/json", "Application/JSON; charset=utf-8", "application/graphql-response+json", ""} {
			e.AnswerWith(ReplyStatus(status, reply, "Content-Type: "+contentType, `ETag: "1"`, "Cache-Control: max-age=60"))
			for _, request := range []string{"POST /tenant", "GET /tenant?query=mutation%7BsignIn%7D"} {
				x := e.Send(PublicPeer, request)
				x.WantSealed(reply)
				if x.Status != status || x.Header.Get("ETag") != "" || x.Header.Get("Content-Length") != strconv.Itoa(len(x.Body)) {
					t.Errorf("got %d %v", x.Status, x.Header)
				}
			}
		}
	}
}

func TestRepliesWithoutTokensAreUnchanged(t *testing.T) {
	e := StartEdge(t, WithKey)
	for _, c := range []struct {
		status            int
		contentType, body string
	}{
		{200, "application/json", fmt.Sprintf(`["%s0", "%s", "%s", "x\"%[1]s"]`, RawToken, RawToken[1:], strings.ToUpper(RawToken))},
		{200, "text/html", `<a id="` + RawToken + `">`},
		{404, "text/plain", "Not Found"},
		{200, "", "App is running"},
		{200, "application/json", ""},
		{204, "application/json", ""},
		{200, "application/octet-stream", strings.Repeat("x", maxReply+1)},
	} {
		e.AnswerWith(ReplyStatus(c.status, c.body, "Content-Type: "+c.contentType, "Cache-Control: max-age=60", `ETag: "1"`))
		x := e.From(PublicPeer)
		x.WantBody(c.body)
		if x.Status != c.status || x.Header.Get("Cache-Control") != "max-age=60" || x.Header.Get("ETag") != `"1"` {
			t.Errorf("got %d %v", x.Status, x.Header)
		}
	}
	e.AnswerWith(ReplyJSON(SignInReply))
	if x := e.Send(PublicPeer, "HEAD /tenant"); x.Status != 200 {
		t.Errorf("HEAD got %d", x.Status)
	}
}

func TestSessionsPlain(t *testing.T) {
	e := StartEdge(t, WithKey)
	sealed := e.SignIn()
	e.Reload(WithKey + "sessions plain\nclient_tokens pass")
	e.From(PublicPeer).WantBody(SignInReply)
	e.From(PublicPeer, "Authorization: Bearer "+RawToken).WantHeader(headerAuthorization, "Bearer "+RawToken)
	e.From(PublicPeer, "Authorization: Bearer "+sealed).WantHeader(headerAuthorization, "Bearer "+RawToken)
}

func TestCompressedReplies(t *testing.T) {
	e := StartEdge(t, WithKey)
	e.AnswerWith(ReplyJSON(gzipped(SignInReply), "Content-Encoding: GZip"))
	x := e.From(PublicPeer, "Accept-Encoding: br, gzip, zstd")
	x.WantHeader("Accept-Encoding", "identity")
	x.WantSealed(SignInReply)
	if got := x.Header.Get("Content-Encoding"); got != "" {
		t.Errorf("Content-Encoding: %s", got)
	}

	e.AnswerWith(ReplyJSON(gzipped(SignInReply), "Content-Encoding: gzip", "Content-Type: "))
	e.From(PublicPeer).WantSealed(SignInReply)

	for _, c := range []struct{ encoding, body, cause string }{
		{"br", SignInReply, "Content-Encoding"},
		{"gzip, gzip", gzipped(gzipped(SignInReply)), "Content-Encoding"},
		{"gzip", SignInReply, "Content-Encoding"},
		{"gzip", gzipped(SignInReply)[:len(gzipped(SignInReply))-4], "cut short"},
		{"gzip", gzipped(SignInReply + strings.Repeat(" ", maxReply)), "4 MiB"},
		{"identity", gzipped(SignInReply), "not valid JSON"},
	} {
		e.AnswerWith(ReplyJSON(c.body, "Content-Encoding: "+c.encoding))
		e.From(PublicPeer).WantError(502, c.cause)
	}
}

func TestEncodeBesideTheHandler(t *testing.T) {
	const encode = "encode gzip {\nminimum_length 1\n}\n"
	e := StartSite(t, encode+Proxied(WithKey))
	e.AnswerWith(ReplyJSON(SignInReply))
	x := e.From(PublicPeer, "Accept-Encoding: gzip")
	reader, err := gzip.NewReader(strings.NewReader(x.Body))
	if err != nil {
		t.Fatal(err)
	}
	body, err := io.ReadAll(reader)
	x.Body, x.BodyErr = string(body), err
	x.WantSealed(SignInReply)

	e.Load(Config("", "route {\n"+Block(WithKey)+encode+"reverse_proxy UPSTREAM\n}"))
	e.From(PublicPeer, "Accept-Encoding: gzip").WantSealed(SignInReply)
}

func TestRangeRequests(t *testing.T) {
	e := StartEdge(t, WithKey)
	e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "reply.json", time.Time{}, strings.NewReader(SignInReply))
	})
	for _, ranges := range []string{"bytes=50-80", "bytes=0-60,61-"} {
		e.Send(PublicPeer, "GET /tenant", "Range: "+ranges).WantSealed(SignInReply)
	}
	for _, ranges := range []string{"bytes=50-80", "bytes=0-60,61-"} {
		e.Load(Config("", Block(WithKey)+"reverse_proxy UPSTREAM {\nheader_up Range "+ranges+"\n}"))
		e.Send(PublicPeer, "GET /tenant").WantError(502, "partial")
	}
}

func TestNoTunnelToTheTenantAPI(t *testing.T) {
	StartEdge(t, WithKey).Send(PublicPeer, "GET /tenant", "Connection: Upgrade", "Upgrade: h2c").WantHeader("Upgrade")
}

func TestTokenSplitAcrossWrites(t *testing.T) {
	e := StartSite(t, Block(WithKey)+"reverse_proxy UPSTREAM {\nflush_interval -1\n}")
	e.AnswerWith(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Set("Content-Type", "application/json")
		for _, c := range []byte(SignInReply) {
			_, _ = w.Write([]byte{c})
			_ = http.NewResponseController(w).Flush()
		}
	})
	e.From(PublicPeer).WantSealed(SignInReply)
}

func TestReplyCutShort(t *testing.T) {
	e := StartEdge(t, WithKey)
	for n := 1; n < len(SignInReply); n++ {
		part := SignInReply[:n]
		for _, upstream := range []http.HandlerFunc{
			DieAfter("Content-Length: "+strconv.Itoa(len(SignInReply))+"\r\n", part),
			DieAfter("Transfer-Encoding: chunked\r\n", fmt.Sprintf("%x\r\n%s\r\n", n, part)),
			DieAfter("Connection: close\r\n", part), // looks like a clean end
			ReplyJSON(part, "Content-Type: "),
		} {
			e.AnswerWith(upstream)
			e.From(PublicPeer).WantError(502, "cut short")
		}
	}
	WantNoSecret(t, Logs.String())
}

func TestReplySizeLimit(t *testing.T) {
	e := StartEdge(t, WithKey)
	largest := SignInReply + strings.Repeat(" ", maxReply-len(SignInReply))
	e.AnswerWith(ReplyJSON(largest))
	e.From(PublicPeer).WantSealed(largest)

	// These never end, so an answer shows that the edge did not wait for the end.
	for _, start := range []http.HandlerFunc{
		ReplyJSON(largest + " "),
		ReplyJSON("", "Content-Length: "+strconv.Itoa(maxReply+1)),
	} {
		release := make(chan struct{})
		e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
			start(w, r)
			_ = http.NewResponseController(w).Flush()
			select {
			case <-release:
			case <-r.Context().Done():
			}
		})
		e.From(PublicPeer).WantError(502, "4 MiB")
		close(release)
	}
}

func TestSealedTokenOutlivesTheEdge(t *testing.T) {
	const session = "Bearer " + RawToken
	e := StartEdge(t, WithKey)
	byKey := "Authorization: Bearer " + e.SignIn()

	if err := caddy.Stop(); err != nil {
		t.Fatal(err)
	}
	e = StartEdge(t, WithKey)
	e.From(PublicPeer, byKey).WantHeader(headerAuthorization, session)

	// The key is rotated: with nothing else, and then as docs/sessions.md says.
	e.Reload("api_key " + OtherKey)
	e.From(PublicPeer, byKey).WantRejected()
	e.Reload("api_key " + OtherKey + "\nsession_secret " + SecretA + " " + BackendKey)
	e.From(PublicPeer, byKey).WantHeader(headerAuthorization, session)
	byA := "Authorization: Bearer " + e.SignIn()

	// The secret is rotated.
	e.Reload(WithKey + "session_secret " + SecretB + " " + SecretA)
	e.From(PublicPeer, byA).WantHeader(headerAuthorization, session)
	e.From(PublicPeer, byKey).WantRejected()
	byB := "Authorization: Bearer " + e.SignIn()
	e.Reload(WithKey + "session_secret " + SecretB)
	e.From(PublicPeer, byB).WantHeader(headerAuthorization, session)
	e.From(PublicPeer, byA).WantRejected()
}

func TestSecondEdge(t *testing.T) {
	e := NewEdge(t)
	site := func(host, options string) string {
		return "@" + host + " host " + host + "\nhandle @" + host + " {\n" + Proxied(options) + "}\n"
	}
	e.Load(Config("", site("api.example.com", WithKey+"session_secret "+SecretA)+
		site("second", "api_key "+OtherKey+"\nsession_secret "+SecretA)+site("foreign", WithKey+"session_secret "+SecretB)))
	sealed := "Authorization: Bearer " + e.SignIn()
	e.From(PublicPeer, sealed, "Host: second").WantHeader(headerAuthorization, "Bearer "+RawToken)
	e.From(PublicPeer, sealed, "Host: foreign").WantRejected()
}

func TestDamagedTokenNeverFallsBack(t *testing.T) {
	for _, mode := range []string{"replace", "pass"} {
		e := StartEdge(t, WithKey+"client_tokens "+mode)
		sealed := e.SignIn()
		damaged := []string{sealed + "0", sealed + " x", strings.ToUpper(sealed), "cseal1_" + strings.ToUpper(sealed[7:]), "cseal2_00"}
		for i := range len(sealed) {
			other := map[bool]string{true: "1", false: "0"}[sealed[i] == '0']
			damaged = append(damaged, sealed[:i]+other+sealed[i+1:], sealed[:max(i, 1)])
		}
		for _, token := range damaged {
			e.From(PublicPeer, "Authorization: Bearer "+token).WantRejected()
		}
		// Without this, an application on another origin sees a network error and stays "signed in".
		if x := e.From(PublicPeer, "Authorization: Bearer cseal"); x.Header.Get("Access-Control-Allow-Origin") != "*" {
			t.Errorf("headers: %v", x.Header)
		}
	}
}

func TestStoredVersion1SessionsOpen(t *testing.T) {
	e := StartEdge(t, cookieMode+"session_secret first-session-secret-of-32-chars")
	for _, x := range []Exchange{
		e.From(PublicPeer, "Authorization: Bearer "+StoredToken),
		e.From(PublicPeer, wantSession, "Cookie: contember_session="+StoredToken),
		e.From(PrivatePeer, wantSession, "Cookie: __Host-contember_session="+StoredToken, "X-Forwarded-Proto: https"),
	} {
		x.WantHeader(headerAuthorization, "Bearer a1b2c3d4e5f60718293a4b5c6d7e8f9012345678")
	}
}

func TestStoredVersion2SessionsOpenAndTheEdgeSpeaksAsItself(t *testing.T) {
	const options = cookieMode + "session_secret first-session-secret-of-32-chars\n"
	e := StartEdge(t, options)
	headers := []string{"User-Agent: real", "X-Contember-Client-IP: " + ForgedIP, "X-Contember-Debug: 1"}
	for _, x := range []Exchange{
		e.From(PublicPeer, append(headers, "Authorization: Bearer "+StoredFlaggedToken)...),
		e.From(PublicPeer, append(headers, wantSession, "Cookie: contember_session="+StoredFlaggedToken)...),
	} {
		x.WantHeader(headerAuthorization, "Bearer a1b2c3d4e5f60718293a4b5c6d7e8f9012345678")
		x.WantHeader(headerClientIP, PublicPeer)
		x.WantHeader(headerClientUserAgent, "real")
		x.WantHeader(headerForwardedFor)
		x.WantHeader(headerUserAgent, "caddy-contember")
		x.WantHeader("X-Contember-Debug", "1")
	}
	e.From(PublicPeer, "Authorization: Bearer cseal2_"+StoredToken[7:]).WantRejected()
	e.From(PublicPeer, "Authorization: Bearer cseal1_"+StoredFlaggedToken[7:]).WantRejected()

	e.Reload(options + "forwarder off")
	e.From(PublicPeer, "Authorization: Bearer "+StoredFlaggedToken).WantHeader(headerForwardedFor, PublicPeer)
}
