// Package edgetest runs a real Caddy in front of an upstream that records what it
// receives. It is for tests, which must import the handler themselves.
package edgetest

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard" // what users build with
)

// Made-up secrets and addresses, and text that has them in it.
const (
	BackendKey = "0123456789abcdef0123456789abcdef01234567"
	OtherKey   = "fedcba9876543210fedcba9876543210fedcba98"
	RawToken   = "a1b2c3d4e5f60718293a4b5c6d7e8f9012345678"
	SecretA    = "first-session-secret-of-32-chars"
	SecretB    = "other-session-secret-of-32-chars"
	WithKey    = "api_key {env.TEST_KEY}\n"

	PublicPeer  = "198.51.100.5"
	PrivatePeer = "10.0.0.1"
	ForgedIP    = "192.0.2.66"
	SignInReply = `{"data":{"mutation":{"ok":true,"result":{"token":"` + RawToken + `"}}}}`
)

// Scratch is a folder with a short path, which lasts until the tests end.
var Scratch string

// Main is the TestMain of a package that uses Caddy. A process has one Caddy, so
// such tests cannot run in parallel.
func Main(m *testing.M) {
	var err error
	if Scratch, err = os.MkdirTemp("", "contember"); err != nil {
		panic(err)
	}
	for name, value := range map[string]string{"XDG_DATA_HOME": Scratch, "XDG_CONFIG_HOME": Scratch, "TEST_KEY": BackendKey} {
		if err := os.Setenv(name, value); err != nil {
			panic(err)
		}
	}
	code := m.Run()
	_ = caddy.Stop()
	_ = os.RemoveAll(Scratch)
	os.Exit(code)
}

// Edge is a real Caddy in front of an upstream that records what it receives.
type Edge struct {
	T        testing.TB
	Addr     string
	Upstream *httptest.Server
	EditJSON func(config any) // unless nil, gets each config before it loads

	mu       sync.Mutex
	answer   http.HandlerFunc
	received []*http.Request

	// The edge's own questions about a session's flag are kept apart.
	flagAnswer http.HandlerFunc
	questions  []*http.Request
}

// NewEdge starts the upstream, and loads no config.
func NewEdge(t testing.TB) *Edge {
	t.Helper()
	e := &Edge{T: t, answer: ReplyJSON(`{}`), flagAnswer: ReplyStatus(400, `{"errors":[{"message":"Cannot query field"}]}`)}
	e.Upstream = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asks := isQuestion(r)
		e.mu.Lock()
		answer := e.answer
		if asks {
			answer, e.questions = e.flagAnswer, append(e.questions, r)
		} else {
			e.received = append(e.received, r)
		}
		e.mu.Unlock()
		answer(w, r)
	}))
	t.Cleanup(e.Upstream.Close)
	Logs.Reset()
	return e
}

// StartEdge runs the handler with options before a plain reverse_proxy.
func StartEdge(t testing.TB, options string) *Edge {
	t.Helper()
	return StartSite(t, Proxied(options))
}

// StartSite runs a site's directives. UPSTREAM in them is the upstream's address.
func StartSite(t testing.TB, site string) *Edge {
	t.Helper()
	e := NewEdge(t)
	e.Load(Config("", site))
	return e
}

// Block is the contember directive with options.
func Block(options string) string { return "contember {\n" + options + "\n}\n" }

// Proxied is the handler before a plain reverse_proxy.
func Proxied(options string) string { return Block(options) + "reverse_proxy UPSTREAM\n" }

// Shortcut is the contember_proxy directive, to the upstream, with options.
func Shortcut(options string) string { return "contember_proxy UPSTREAM {\n" + options + "\n}\n" }

// ProxyProtocol lets a test choose the peer's address while it stays on loopback.
const ProxyProtocol = "listener_wrappers {\nproxy_protocol {\nallow 127.0.0.1/32\n}\n}\n"

// Config wraps a site's directives, and the options of its server, in a Caddyfile.
func Config(server, site string) string {
	return fmt.Sprintf("{\nservers {\n%s%s\n}\n}\nhttp://:PORT {\nbind 127.0.0.1\n%s\n}\n", ProxyProtocol, server, site)
}

// WithGlobals adds global options to a Config.
func WithGlobals(options, config string) string {
	return strings.Replace(config, "{\n", "{\n"+options+"\n", 1)
}

// Load takes a new port: for a moment after a reload, the old server may still
// accept a connection on the old one, and drop it.
func (e *Edge) Load(caddyfile string) {
	e.T.Helper()
	for tries := 1; ; tries++ {
		e.Addr = FreeAddr(e.T)
		switch err := e.TryLoad(caddyfile); {
		case err == nil:
			return
		case tries == 3 || !strings.Contains(err.Error(), "address already in use"): // a connection can take the port meanwhile
			e.T.Fatal(err)
		}
	}
}

// Reload is StartEdge for an edge that runs.
func (e *Edge) Reload(options string) {
	e.T.Helper()
	e.Load(Config("", Proxied(options)))
}

// TryLoad loads a Caddyfile on the same port.
func (e *Edge) TryLoad(caddyfile string) error {
	_, port, _ := net.SplitHostPort(e.Addr)
	caddyfile = strings.NewReplacer("UPSTREAM", e.Upstream.Listener.Addr().String(), "PORT", port).Replace(caddyfile)
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), nil)
	if err != nil {
		return err
	}
	return e.loadJSON(adapted)
}

// logLevel is DEBUG so that tests see every line that could hold a secret.
var logLevel = "DEBUG"

// SetLogLevel applies to the configs that the test loads from now on.
func SetLogLevel(t testing.TB, level string) {
	logLevel = level
	t.Cleanup(func() { logLevel = "DEBUG" })
}

// loadJSON runs a config with no admin endpoint, and with its log in logs.
func (e *Edge) loadJSON(text []byte) error {
	var config map[string]any
	if err := json.Unmarshal(text, &config); err != nil {
		return err
	}
	if e.EditJSON != nil {
		e.EditJSON(config)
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

// AnswerWith sets the upstream's reply.
func (e *Edge) AnswerWith(handler http.HandlerFunc) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.answer = handler
}

// Take returns the last request that the upstream received since the last call.
func (e *Edge) Take() *http.Request {
	e.mu.Lock()
	defer e.mu.Unlock()
	defer func() { e.received = nil }()
	if len(e.received) == 0 {
		return nil
	}
	return e.received[len(e.received)-1]
}
