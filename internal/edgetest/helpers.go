package edgetest

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

// ReplyJSON answers 200 with body.
func ReplyJSON(body string, headers ...string) http.HandlerFunc {
	return ReplyStatus(http.StatusOK, body, headers...)
}

// ReplyStatus answers with JSON, unless headers name another type. It compresses that as the engine does.
func ReplyStatus(status int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		for _, line := range headers {
			name, value, _ := strings.Cut(line, ": ")
			w.Header().Set(name, value)
		}
		var out io.Writer = w
		if compressed := compressor(w, r, len(body)); compressed != nil {
			defer compressed.Close()
			out = compressed
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(out, body)
	}
}

// DieAfter sends the start of a JSON reply and closes the connection.
func DieAfter(headers, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n"+headers+"\r\n"+body)
			conn.Close()
		}
	}
}

// DeadAddr refuses connections. One from FreeAddr may be handed out again.
const DeadAddr = "127.0.0.1:1"

// FreeAddr returns a loopback address on which nothing listens.
func FreeAddr(t testing.TB) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().String()
}

// ReadFile returns a file's text.
func ReadFile(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// WriteFile makes a file, with its folders, and returns its path.
func WriteFile(t testing.TB, path, content string) string {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Eventually waits for what happens just after a reply, such as an access log line.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// WantSameJSON compares two documents by value.
func WantSameJSON(t *testing.T, got, want string) {
	t.Helper()
	var a, b any
	if json.Unmarshal([]byte(got), &a) != nil || json.Unmarshal([]byte(want), &b) != nil || !reflect.DeepEqual(a, b) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

// HugeHeaders are the requests of about size bytes that cost the handler most.
// BenchmarkHugeHeaders times them.
func HugeHeaders(size int) map[string][]string {
	fill := func(item string) string { return strings.Repeat(item, size/len(item)) }
	var many []string
	for i := range size / 32 {
		many = append(many, fmt.Sprintf("X-Contember-Client-%08d: x", i))
	}
	const chain = "Forwarded: for=" + PublicPeer
	return map[string][]string{
		"hops":       {chain + fill(",for=10.0.0.7")},
		"commas":     {chain + fill(",")},
		"quotes":     {chain + `;a="` + fill(`\",`) + `"`},
		"forged":     append(many, chain),
		"connection": {chain, "Connection: " + fill("a,User-Agent,")},
		"cookies":    {chain, "Cookie: " + fill("a=1;contember_session=1;")},
	}
}

// StartApp runs an upstream that is not the engine, and returns its address. It
// answers with the Authorization header that it got.
func StartApp(t testing.TB) string {
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, "app got ["+r.Header.Get("Authorization")+"]")
	}))
	t.Cleanup(app.Close)
	return app.Listener.Addr().String()
}
