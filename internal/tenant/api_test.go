package tenant

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"
)

// This test has its own package since net/http reads the proxy settings only once.
func TestTokenAvoidsTheProxyInTheEnvironment(t *testing.T) {
	server := func(name string) *httptest.Server {
		s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, `{"data":"`+name+`"}`)
		}))
		t.Cleanup(s.Close)
		return s
	}
	t.Setenv("HTTP_PROXY", server("proxy").URL)
	t.Setenv("NO_PROXY", "example.invalid")
	// net/http exempts loopback from proxies, but not in this spelling.
	engine := strings.Replace(server("engine").URL, "127.0.0.1", "LOCALHOST", 1)
	if proxy, _ := http.ProxyFromEnvironment(httptest.NewRequest(http.MethodPost, engine, nil)); proxy == nil {
		t.Fatal("the proxy does not apply, so the test would prove nothing")
	}

	api, err := New("--engine", engine, "token", time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	var reached string
	if err := api.Call(t.Context(), "{}", nil, nil, &reached); err != nil || reached != "engine" {
		t.Errorf("reached %q, %v", reached, err)
	}
}

// These errors need DNS, a stalled network or a CA, so they are made by hand.
func TestRemedy(t *testing.T) {
	for want, cause := range map[string]error{
		"does not resolve":     &net.OpError{Op: "dial", Err: &net.DNSError{IsTimeout: true}},
		"raise --timeout":      &net.OpError{Op: "dial", Err: os.ErrDeadlineExceeded},
		"for another name":     &tls.CertificateVerificationError{Err: x509.HostnameError{}},
		"site's own host name": &net.OpError{Op: "remote error", Err: errors.New("tls: internal error")},
	} {
		if got := new(API).Remedy(&url.Error{Err: cause}); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
