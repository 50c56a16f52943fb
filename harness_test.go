package contember

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
)

// A process has one Caddy, so no test in this package runs in parallel.

const (
	backendKey = "0123456789abcdef0123456789abcdef01234567"
	otherKey   = "fedcba9876543210fedcba9876543210fedcba98"
	rawToken   = "a1b2c3d4e5f60718293a4b5c6d7e8f9012345678"
	secretA    = "first-session-secret-of-32-chars"
	secretB    = "other-session-secret-of-32-chars"
	withKey    = "api_key {env.TEST_KEY}\n"

	publicPeer  = "198.51.100.5"
	privatePeer = "10.0.0.1"
	forgedIP    = "192.0.2.66"
	signInReply = `{"data":{"mutation":{"ok":true,"result":{"token":"` + rawToken + `"}}}}`
)

var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "contember"); err != nil {
		panic(err)
	}
	for name, value := range map[string]string{"XDG_DATA_HOME": scratch, "XDG_CONFIG_HOME": scratch, "TEST_KEY": backendKey} {
		if err := os.Setenv(name, value); err != nil {
			panic(err)
		}
	}
	code := m.Run()
	_ = caddy.Stop()
	_ = os.RemoveAll(scratch)
	os.Exit(code)
}

// edge is a real Caddy in front of an upstream that records what it receives.
type edge struct {
	t        testing.TB
	addr     string
	upstream *httptest.Server

	mu       sync.Mutex
	answer   http.HandlerFunc
	received []*http.Request
}

func newEdge(t testing.TB) *edge {
	t.Helper()
	e := &edge{t: t, answer: replyJSON(`{}`)}
	e.upstream = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		e.mu.Lock()
		e.received = append(e.received, r)
		answer := e.answer
		e.mu.Unlock()
		answer(w, r)
	}))
	t.Cleanup(e.upstream.Close)
	logs.reset()
	return e
}

// startEdge runs the handler with options before a plain reverse_proxy.
func startEdge(t testing.TB, options string) *edge {
	t.Helper()
	return startSite(t, proxied(options))
}

func startSite(t testing.TB, site string) *edge {
	t.Helper()
	e := newEdge(t)
	e.load(config("", site))
	return e
}

func block(options string) string   { return "contember {\n" + options + "\n}\n" }
func proxied(options string) string { return block(options) + "reverse_proxy UPSTREAM\n" }

// proxyProtocol lets a test choose the peer's address while it stays on loopback.
const proxyProtocol = "listener_wrappers {\nproxy_protocol {\nallow 127.0.0.1/32\n}\n}\n"

// config wraps a site's directives, and the options of its server, in a Caddyfile.
func config(server, site string) string {
	return fmt.Sprintf("{\nservers {\n%s%s\n}\n}\nhttp://:PORT {\nbind 127.0.0.1\n%s\n}\n", proxyProtocol, server, site)
}

// load takes a new port: for a moment after a reload, the old server may still
// accept a connection on the old one, and drop it.
func (e *edge) load(caddyfile string) {
	e.t.Helper()
	e.addr = freeAddr(e.t)
	if err := e.tryLoad(caddyfile); err != nil {
		e.t.Fatal(err)
	}
}

func (e *edge) reload(options string) {
	e.t.Helper()
	e.load(config("", proxied(options)))
}

func (e *edge) tryLoad(caddyfile string) error {
	_, port, _ := net.SplitHostPort(e.addr)
	caddyfile = strings.NewReplacer("UPSTREAM", e.upstream.Listener.Addr().String(), "PORT", port).Replace(caddyfile)
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), nil)
	if err != nil {
		return err
	}
	return loadJSON(adapted)
}

// logLevel is DEBUG so that tests see every line that could hold a secret.
var logLevel = "DEBUG"

func setLogLevel(t testing.TB, level string) {
	logLevel = level
	t.Cleanup(func() { logLevel = "DEBUG" })
}

// loadJSON runs a config with no admin endpoint, and with its log in logs.
func loadJSON(text []byte) error {
	var config map[string]any
	if err := json.Unmarshal(text, &config); err != nil {
		return err
	}
	config["admin"] = map[string]any{"disabled": true, "config": map[string]any{"persist": false}}
	config["logging"] = map[string]any{"logs": map[string]any{"default": map[string]any{
		"level": logLevel, "writer": map[string]any{"output": "test"},
	}}}
	text, err := json.Marshal(config)
	if err != nil {
		return err
	}
	return caddy.Load(text, true)
}

func (e *edge) answerWith(handler http.HandlerFunc) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.answer = handler
}

func replyJSON(body string, headers ...string) http.HandlerFunc {
	return replyStatus(http.StatusOK, body, headers...)
}

func replyStatus(status int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		for _, line := range headers {
			name, value, _ := strings.Cut(line, ": ")
			w.Header().Set(name, value)
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// take returns the last request that the upstream received since the last call.
func (e *edge) take() *http.Request {
	e.mu.Lock()
	defer e.mu.Unlock()
	defer func() { e.received = nil }()
	if len(e.received) == 0 {
		return nil
	}
	return e.received[len(e.received)-1]
}

// exchange is one request as both ends saw it.
type exchange struct {
	t        testing.TB
	status   int
	header   http.Header
	body     string
	bodyErr  error
	upstream *http.Request // nil if nothing was forwarded
}

// from sends POST /tenant from peer.
func (e *edge) from(peer string, headers ...string) exchange {
	e.t.Helper()
	return e.send(peer, "POST /tenant", headers...)
}

// send writes the request by hand, so that headers arrive just as they are given.
func (e *edge) send(peer, request string, headers ...string) exchange {
	e.t.Helper()
	if !slices.ContainsFunc(headers, func(line string) bool { return strings.HasPrefix(line, "Host:") }) {
		headers = append(slices.Clip(headers), "Host: api.example.com")
	}
	conn := dialAs(e.t, e.addr, peer)
	defer conn.Close()
	return e.roundTrip(conn, request+" HTTP/1.1\r\n"+strings.Join(headers, "\r\n")+"\r\n\r\n")
}

func (e *edge) roundTrip(conn net.Conn, request string) exchange {
	e.t.Helper()
	e.take()
	if _, err := io.WriteString(conn, request); err != nil {
		e.t.Fatal(err)
	}
	method, _, _ := strings.Cut(request, " ")
	reader := bufio.NewReader(conn)
	for {
		response, err := http.ReadResponse(reader, &http.Request{Method: method})
		if err != nil {
			e.t.Fatal(err)
		}
		if response.StatusCode >= 200 {
			return e.finish(response)
		}
	}
}

func (e *edge) do(client *http.Client, method, url string, headers ...string) exchange {
	e.t.Helper()
	e.take()
	response, err := client.Do(newRequest(e.t, method, url, nil, headers...))
	if err != nil {
		e.t.Fatal(err)
	}
	return e.finish(response)
}

func newRequest(t testing.TB, method, url string, body io.Reader, headers ...string) *http.Request {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	request, err := http.NewRequestWithContext(ctx, method, url, body)
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		request.Header.Add(name, value)
	}
	return request
}

func (e *edge) finish(response *http.Response) exchange {
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return exchange{e.t, response.StatusCode, response.Header, string(body), err, e.take()}
}

// wantHeader checks every line of a header that the upstream received.
func (x exchange) wantHeader(name string, want ...string) {
	x.t.Helper()
	if x.upstream == nil {
		x.t.Fatalf("nothing reached the upstream; the client got %d %s", x.status, x.body)
	}
	if got := x.upstream.Header.Values(name); !slices.Equal(got, want) {
		x.t.Errorf("the upstream got %s: %.200q, want %.200q", name, got, want)
	}
}

// wantError checks for one of the edge's own errors, in the engine's shape.
func (x exchange) wantError(status int, cause string) {
	x.t.Helper()
	var reply struct {
		Errors []struct {
			Code    int
			Message string
		}
	}
	err := json.Unmarshal([]byte(x.body), &reply)
	if err != nil || x.bodyErr != nil || x.status != status || len(reply.Errors) != 1 || reply.Errors[0].Code != status ||
		!strings.Contains(reply.Errors[0].Message, cause) || x.header.Get("Content-Type") != "application/json" ||
		x.header.Get("Content-Encoding") != "" {
		x.t.Errorf("got %d %v %.200q (%v), want an error %d about %q", x.status, x.header, x.body, x.bodyErr, status, cause)
	}
	wantNoSecret(x.t, x.body)
}

// wantNoSecret fails on even a part of a secret.
func wantNoSecret(t testing.TB, text string) {
	t.Helper()
	for _, secret := range []string{backendKey, otherKey, rawToken, secretA, secretB} {
		if strings.Contains(text, secret[:16]) {
			t.Errorf("the secret %s is in: %.600s", secret, text)
		}
	}
}

func dialAs(t testing.TB, addr, peer string) net.Conn {
	t.Helper()
	conn, err := dialProxied(t.Context(), addr, peer)
	if err != nil {
		t.Fatal(err)
	}
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return conn
}

func dialProxied(ctx context.Context, addr, peer string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	line := "PROXY TCP4 %s 127.0.0.1 50000 80\r\n"
	if netip.MustParseAddr(peer).Is6() {
		line = "PROXY TCP6 %s ::1 50000 80\r\n"
	}
	_, err = fmt.Fprintf(conn, line, peer)
	return conn, err
}

func freeAddr(t testing.TB) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().String()
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func writeFile(t testing.TB, path, content string) string {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// eventually waits for what happens just after a reply, such as an access log line.
func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
