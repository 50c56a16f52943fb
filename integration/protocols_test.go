package integration

import (
	"bufio"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go/http3"
	"golang.org/x/net/websocket"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// startTLS runs the edge over HTTPS, with httptest's certificate.
func startTLS(t *testing.T, options string) (*Edge, *tls.Config) {
	t.Helper()
	return startTLSSite(t, "", Proxied(options))
}

func startTLSSite(t *testing.T, globals, site string) (*Edge, *tls.Config) {
	t.Helper()
	// To log an event at DEBUG, Caddy copies its TLS app, which races with that app's start.
	SetLogLevel(t, "INFO")
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	key, err := x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(t.TempDir(), "edge.pem")
	WriteFile(t, path, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw}))+
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))

	e := NewEdge(t)
	e.Load(fmt.Sprintf("{\nauto_https off\n%s}\nhttps://:PORT {\nbind 127.0.0.1\ntls `%s` `%[2]s`\n%s}", globals, path, site))
	roots := x509.NewCertPool()
	roots.AddCert(donor.Certificate())
	return e, &tls.Config{ServerName: "example.com", RootCAs: roots}
}

// Caddy tells a plugin of no HTTP/3 connection.
func TestTheFirstRequestMayComeOverHTTP3(t *testing.T) {
	e, config := startTLSSite(t, "", Shortcut(WithKey+toContent))
	e.AnswerWith(ReplyJSON(contentReply))
	h3 := &http3.Transport{TLSClientConfig: config}
	defer h3.Close()
	e.Do(&http.Client{Transport: h3}, "POST", "https://"+e.Addr+"/graphql").WantBody(contentReply)
}

func TestHTTPVersions(t *testing.T) {
	e, config := startTLS(t, WithKey+"trust_private off")
	h3 := &http3.Transport{TLSClientConfig: config.Clone()}
	defer h3.Close()
	for version, transport := range map[string]http.RoundTripper{
		"1.1": &http.Transport{TLSClientConfig: config.Clone()},
		"2.0": &http.Transport{TLSClientConfig: config.Clone(), ForceAttemptHTTP2: true},
		"3.0": h3,
	} {
		client, url := &http.Client{Transport: transport}, "https://"+e.Addr+"/tenant"
		send := func(headers ...string) Exchange {
			e.Take()
			request := NewRequest(t, "POST", url, strings.NewReader("{}"), headers...)
			request.Host = "localhost"
			response, err := client.Do(request) //nolint:bodyclose // Finish closes it.
			if err != nil {
				t.Fatal(version, err)
			}
			return e.Finish(response)
		}
		e.AnswerWith(ReplyJSON(SignInReply))
		x := send("User-Agent: real", "X-Forwarded-For: "+ForgedIP, "X-Contember-Client-IP: "+ForgedIP)
		x.WantHeader("Via", version+" Caddy")
		x.WantHeader(headerClientIP, "127.0.0.1")
		x.WantHeader(headerClientUserAgent, "real")
		x.WantHeader(headerForwardedFor)
		x.WantHeader(headerAuthorization, "Bearer "+BackendKey)
		send("Authorization: Bearer "+x.SealedToken()).WantHeader(headerAuthorization, "Bearer "+RawToken)

		e.AnswerWith(DieAfter("Content-Length: 500\r\n", SignInReply))
		send().WantError(502, "cut short")
		client.CloseIdleConnections()
	}
}

func TestWebSocket(t *testing.T) {
	e := StartEdge(t, WithKey)
	e.AnswerWith(websocket.Handler(func(ws *websocket.Conn) { _, _ = io.Copy(ws, ws) }).ServeHTTP)
	for _, path := range []string{"/actions/_worker", "/other"} {
		config, err := websocket.NewConfig("ws://api.example.com"+path, "http://api.example.com")
		if err != nil {
			t.Fatal(err)
		}
		config.Header.Set(headerClientIP, ForgedIP)
		config.Header.Set("Connection", "X-Contember-Client-IP, Authorization")
		ws, err := websocket.NewClient(config, DialAs(t, e.Addr, PublicPeer))
		if err != nil {
			t.Fatal(err)
		}
		var echo string
		if err := websocket.Message.Send(ws, "ping"); err != nil {
			t.Fatal(err)
		}
		if err := websocket.Message.Receive(ws, &echo); err != nil || echo != "ping" {
			t.Errorf("%s echoed %q, %v", path, echo, err)
		}
		ws.Close()
		x := Exchange{T: t, Upstream: e.Take()}
		x.WantHeader(headerClientIP, PublicPeer)
		x.WantHeader(headerAuthorization, "Bearer "+BackendKey)
	}
}

func TestWebSocketOverHTTP3(t *testing.T) {
	e, config := startTLS(t, WithKey)
	e.AnswerWith(func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
			_, _ = io.Copy(conn, conn)
		}
	})
	transport := &http3.Transport{TLSClientConfig: config}
	defer transport.Close()
	body, sender := io.Pipe()
	defer sender.Close()
	request := NewRequest(t, http.MethodConnect, "https://"+e.Addr+"/other", body)
	request.Proto, request.Host = "websocket", "localhost"
	response, err := transport.RoundTrip(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	_, _ = io.WriteString(sender, "ping\n")
	if echo, err := bufio.NewReader(response.Body).ReadString('\n'); echo != "ping\n" {
		t.Errorf("echoed %q, %v", echo, err)
	}
	Exchange{T: t, Upstream: e.Take()}.WantHeader(headerAuthorization, "Bearer "+BackendKey)

	// Caddy races with itself if the next config has to close this tunnel.
	_ = sender.Close()
	if rest, err := io.ReadAll(response.Body); len(rest) > 0 || err != nil {
		t.Errorf("the tunnel ended with %q, %v", rest, err)
	}
}

func TestUnixSocket(t *testing.T) {
	for i, c := range []struct {
		server, options, chain string
		want                   []string
	}{
		{"", "", ForgedIP + ", " + PublicPeer, []string{PublicPeer}},
		{"", "", "unknown", nil},
		{"", "trust_private off", ForgedIP, nil},
		{"trusted_proxies_unix", "trust_private off", ForgedIP + ", " + PublicPeer, []string{PublicPeer}},
		{"trusted_proxies_unix", "trust_private off", ForgedIP + ", unknown", nil},
	} {
		e, socket := NewEdge(t), filepath.Join(Scratch, fmt.Sprint(i, ".sock"))
		e.Load("{\nservers {\n" + c.server + "\n}\n}\nhttp:// {\nbind unix/" + socket + "\n" + Proxied(c.options) + "}")
		conn, err := net.DialTimeout("unix", socket, time.Minute)
		if err != nil {
			t.Fatal(err)
		}
		x := e.RoundTrip(conn, "GET / HTTP/1.1\r\nHost: a\r\nX-Contember-Client-IP: "+ForgedIP+"\r\nX-Forwarded-For: "+c.chain+"\r\n\r\n")
		conn.Close()
		x.WantHeader(headerClientIP, c.want...)
		x.WantHeader(headerForwardedFor, c.want...)
		isTrusted := c.server != "" || c.options == ""
		if !isTrusted {
			wantWarning(t, "Unix socket", "add trusted_proxies_unix")
		} else if c.want != nil {
			wantWarning(t)
		}
	}
}

func TestLargeBodiesStreamInConstantMemory(t *testing.T) {
	const size = 128 << 20
	data := func() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }
	digest := func(r io.Reader) string {
		hash := sha256.New()
		_, err := io.Copy(hash, r)
		return fmt.Sprintf("%x %v", hash.Sum(nil), err)
	}
	want := digest(data())

	e := StartEdge(t, WithKey)
	e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Upload", digest(r.Body))
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.Copy(w, data())
	})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	response, err := http.DefaultClient.Do(NewRequest(t, "POST", "http://"+e.Addr+"/export", data()))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if up, down := response.Header.Get("X-Upload"), digest(response.Body); up != want || down != want {
		t.Errorf("upload %s, download %s, want %s", up, down, want)
	}
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > size/8 {
		t.Errorf("%d bytes were allocated to pass %d each way", allocated, size)
	}
}

// The upstream ends each reply only once the client has read its first line.
func TestOnlyRepliesThatNeedSealingAreHeld(t *testing.T) {
	e := StartEdge(t, WithKey)
	for _, c := range []struct{ path, contentType, authorization string }{
		{"/content/blog/live", "application/json", ""},
		{"/tenant", "text/event-stream", ""},
		{"/tenant", "application/json", "Bearer " + e.SignIn()},
	} {
		read := make(chan struct{})
		e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
			ReplyJSON(SignInReply+"\n", "Content-Type: "+c.contentType)(w, r)
			_ = http.NewResponseController(w).Flush()
			select {
			case <-read:
			case <-r.Context().Done():
			}
		})
		response, err := http.DefaultClient.Do(NewRequest(t, "GET", "http://"+e.Addr+c.path, nil, "Authorization: "+c.authorization))
		if err != nil {
			t.Fatal(err)
		}
		if line, err := bufio.NewReader(response.Body).ReadString('\n'); line != SignInReply+"\n" {
			t.Errorf("%+v: read %q, %v", c, line, err)
		}
		close(read)
		response.Body.Close()
	}
}

// The manual lists this under "Not guaranteed", with the remedy.
func TestAForwardProxyIsToldTheEnginesAddressOnlyWithHeaderUpHost(t *testing.T) {
	const engine = "contember_proxy " + DeadAddr + " [ " + WithKey + "transport http [ network_proxy url http://UPSTREAM ]; "
	for line, want := range map[string]string{"": "http://api.example.com/tenant", "header_up Host {upstream_hostport}": "http://" + DeadAddr + "/tenant"} {
		if x := StartSite(t, multiline(engine+line+" ]")).From(PublicPeer); x.Upstream == nil || x.Upstream.RequestURI != want {
			t.Errorf("with %q, the forward proxy got %+v", line, x.Upstream)
		}
	}
}
