package edgetest

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
)

// Exchange is one request as both ends saw it.
type Exchange struct {
	T        testing.TB
	Status   int
	Header   http.Header
	Body     string
	BodyErr  error
	Upstream *http.Request // nil if nothing was forwarded
}

// From sends POST /tenant from peer.
func (e *Edge) From(peer string, headers ...string) Exchange {
	e.T.Helper()
	return e.Send(peer, "POST /tenant", headers...)
}

// Send writes the request by hand, so that headers arrive just as they are given.
func (e *Edge) Send(peer, request string, headers ...string) Exchange {
	e.T.Helper()
	if !slices.ContainsFunc(headers, func(line string) bool { return strings.HasPrefix(line, "Host:") }) {
		headers = append(slices.Clip(headers), "Host: api.example.com")
	}
	conn := DialAs(e.T, e.Addr, peer)
	defer conn.Close()
	return e.RoundTrip(conn, request+" HTTP/1.1\r\n"+strings.Join(headers, "\r\n")+"\r\n\r\n")
}

// RoundTrip sends the text of a request over conn.
func (e *Edge) RoundTrip(conn net.Conn, request string) Exchange {
	e.T.Helper()
	e.Take()
	if _, err := io.WriteString(conn, request); err != nil {
		e.T.Fatal(err)
	}
	method, _, _ := strings.Cut(request, " ")
	reader := bufio.NewReader(conn)
	for {
		response, err := http.ReadResponse(reader, &http.Request{Method: method})
		if err != nil {
			e.T.Fatal(err)
		}
		if response.StatusCode >= 200 {
			return e.Finish(response)
		}
	}
}

// Do sends a request with client.
func (e *Edge) Do(client *http.Client, method, url string, headers ...string) Exchange {
	e.T.Helper()
	e.Take()
	response, err := client.Do(NewRequest(e.T, method, url, nil, headers...))
	if err != nil {
		e.T.Fatal(err)
	}
	return e.Finish(response)
}

// NewRequest returns a request that ends with the test.
func NewRequest(t testing.TB, method, url string, body io.Reader, headers ...string) *http.Request {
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

// Finish reads and closes a response.
func (e *Edge) Finish(response *http.Response) Exchange {
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return Exchange{e.T, response.StatusCode, response.Header, string(body), err, e.Take()}
}

// WantHeader checks every line of a header that the upstream received.
func (x Exchange) WantHeader(name string, want ...string) {
	x.T.Helper()
	if x.Upstream == nil {
		x.T.Fatalf("nothing reached the upstream; the client got %d %s", x.Status, x.Body)
	}
	if got := x.Upstream.Header.Values(name); !slices.Equal(got, want) {
		x.T.Errorf("the upstream got %s: %.200q, want %.200q", name, got, want)
	}
}

// WantBody checks the body that the client got.
func (x Exchange) WantBody(want string) {
	x.T.Helper()
	if x.Body != want || x.BodyErr != nil {
		x.T.Errorf("got %d %.300q (%v), want %.300q", x.Status, x.Body, x.BodyErr, want)
	}
}

// WantError checks for one of the edge's own errors, in the engine's shape.
func (x Exchange) WantError(status int, cause string) {
	x.T.Helper()
	var reply struct {
		Errors []struct {
			Code    int
			Message string
		}
	}
	err := json.Unmarshal([]byte(x.Body), &reply)
	if err != nil || x.BodyErr != nil || x.Status != status || len(reply.Errors) != 1 || reply.Errors[0].Code != status ||
		!strings.Contains(reply.Errors[0].Message, cause) || x.Header.Get("Content-Type") != "application/json" ||
		x.Header.Get("Content-Encoding") != "" {
		x.T.Errorf("got %d %v %.200q (%v), want an error %d about %q", x.Status, x.Header, x.Body, x.BodyErr, status, cause)
	}
	WantNoSecret(x.T, x.Body)
}

// WantNoSecret fails on even a part of a secret.
func WantNoSecret(t testing.TB, text string) {
	t.Helper()
	for _, secret := range []string{BackendKey, OtherKey, RawToken, SecretA, SecretB} {
		if strings.Contains(text, secret[:16]) {
			t.Errorf("the secret %s is in: %.600s", secret, text)
		}
	}
}

// DialAs opens a connection that Caddy sees as coming from peer.
func DialAs(t testing.TB, addr, peer string) net.Conn {
	t.Helper()
	conn, err := DialProxied(t.Context(), addr, peer)
	if err != nil {
		t.Fatal(err)
	}
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return conn
}

// DialProxied is DialAs for an http.Transport.
func DialProxied(ctx context.Context, addr, peer string) (net.Conn, error) {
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

// Post sends a body to /tenant, as JSON unless headers name a type.
func (e *Edge) Post(body string, headers ...string) Exchange {
	e.T.Helper()
	return e.PostTo("/tenant", body, headers...)
}

// PostTo is Post for another path.
func (e *Edge) PostTo(path, body string, headers ...string) Exchange {
	e.T.Helper()
	conn := DialAs(e.T, e.Addr, PublicPeer)
	defer conn.Close()
	head := strings.Join(append([]string{"POST " + path + " HTTP/1.1", "Host: api.example.com"}, headers...), "\r\n")
	if !strings.Contains(head, "Content-Type") {
		head += "\r\nContent-Type: application/json"
	}
	if strings.Contains(head, "chunked") {
		return e.RoundTrip(conn, fmt.Sprintf("%s\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", head, len(body), body))
	}
	return e.RoundTrip(conn, fmt.Sprintf("%s\r\nContent-Length: %d\r\n\r\n%s", head, len(body), body))
}
