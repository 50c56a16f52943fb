package edgetest

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// These Caddy modules exist only in tests.
func init() {
	caddy.RegisterModule(logOpener{})
	caddy.RegisterModule(changingSource{})
	caddy.RegisterModule(connectionFaker{})
	caddy.RegisterModule(dynamicUpstream{})
	httpcaddyfile.RegisterHandlerDirective("fake_connection", func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		return connectionFaker{}, nil
	})
	httpcaddyfile.RegisterDirectiveOrder("fake_connection", httpcaddyfile.Before, "map")
	caddy.RegisterModule(new(pluginRoutes))
	httpcaddyfile.RegisterHandlerDirective("plugin_routes", func(helper httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		routes, err := httpcaddyfile.ParseSegmentAsSubroute(helper)
		if err != nil {
			return nil, err
		}
		return &pluginRoutes{*routes.(*caddyhttp.Subroute)}, nil
	})
	httpcaddyfile.RegisterDirectiveOrder("plugin_routes", httpcaddyfile.After, "route")
	caddy.RegisterModule(faultyPlugin{})
	caddy.RegisterModule(bodyMatcher{})
	caddy.RegisterModule(bufferingPlugin{})
	httpcaddyfile.RegisterHandlerDirective("plugin_buffer", func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		return bufferingPlugin{}, nil
	})
	httpcaddyfile.RegisterDirectiveOrder("plugin_buffer", httpcaddyfile.After, "route")
	caddy.RegisterModule(durationHider{})
	httpcaddyfile.RegisterHandlerDirective("hide_duration", func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		return durationHider{}, nil
	})
	httpcaddyfile.RegisterDirectiveOrder("hide_duration", httpcaddyfile.Before, "map")
	caddy.RegisterModule(silentTransport{})
	caddy.RegisterModule(pluginGuard{})
	httpcaddyfile.RegisterHandlerDirective("plugin_guard", func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		return pluginGuard{}, nil
	})
}

// Logs has all that Caddy has logged since the last NewEdge.
var Logs = new(logSink)

// logSink keeps Caddy's log in memory.
type logSink struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logSink) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (*logSink) Close() error { return nil }

func (l *logSink) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logSink) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.text.Reset()
}

// logOpener is the log output "test", which writes to logs.
type logOpener struct{}

func (logOpener) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.logging.writers.test", New: func() caddy.Module { return new(logOpener) }}
}

func (logOpener) UnmarshalCaddyfile(*caddyfile.Dispenser) error { return nil }
func (logOpener) String() string                                { return "test" }
func (logOpener) WriterKey() string                             { return "test" }
func (logOpener) OpenWriter() (io.WriteCloser, error)           { return Logs, nil }

// changingSource is the IP source "changing", which serves SourceRanges.
type changingSource struct{}

// SourceRanges is what the IP source "changing" returns.
var SourceRanges atomic.Pointer[[]netip.Prefix]

func (changingSource) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.ip_sources.changing", New: func() caddy.Module { return new(changingSource) }}
}

func (changingSource) UnmarshalCaddyfile(*caddyfile.Dispenser) error { return nil }
func (changingSource) GetIPRanges(*http.Request) []netip.Prefix      { return *SourceRanges.Load() }

// dynamicUpstream is "dynamic upstream <address>", a source of upstreams that needs no DNS.
type dynamicUpstream struct{ Address string }

func (dynamicUpstream) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.reverse_proxy.upstreams.upstream", New: func() caddy.Module { return new(dynamicUpstream) }}
}

func (u *dynamicUpstream) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); !d.Args(&u.Address) {
		return d.ArgErr()
	}
	return nil
}

func (u dynamicUpstream) GetUpstreams(*http.Request) ([]*reverseproxy.Upstream, error) {
	return []*reverseproxy.Upstream{{Dial: u.Address}}, nil
}

// connectionFaker is the directive fake_connection. It stands in for connections
// that loopback cannot make on demand.
type connectionFaker struct{}

func (connectionFaker) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.fake_connection", New: func() caddy.Module { return new(connectionFaker) }}
}

func (connectionFaker) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if addr := r.Header.Get("Fake-Remote-Addr"); addr != "" {
		r.RemoteAddr = addr
	}
	if r.Header.Get("Fake-Early-Data") != "" {
		r.TLS = &tls.ConnectionState{HandshakeComplete: false}
	}
	return next.ServeHTTP(w, r)
}

// pluginGuard is the directive plugin_guard, which stands in for an authorization
// plugin. It answers 402 unless the request has the header Pass. It has no order
// until a test registers one.
type pluginGuard struct{}

func (pluginGuard) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.plugin_guard", New: func() caddy.Module { return new(pluginGuard) }}
}

func (pluginGuard) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if r.Header["Pass"] == nil {
		return caddyhttp.Error(http.StatusPaymentRequired, nil)
	}
	return next.ServeHTTP(w, r)
}

// faultyPlugin is the handler faulty_plugin, which works but cannot be written as JSON.
type faultyPlugin struct{ connectionFaker }

func (faultyPlugin) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.faulty_plugin", New: func() caddy.Module { return new(faultyPlugin) }}
}

func (faultyPlugin) MarshalJSON() ([]byte, error) { panic(BackendKey) }

// pluginRoutes is the directive plugin_routes, which stands in for a plugin that has a
// block of directives.
type pluginRoutes struct{ caddyhttp.Subroute }

func (*pluginRoutes) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.plugin_routes", New: func() caddy.Module { return new(pluginRoutes) }}
}

// bufferingPlugin is the directive plugin_buffer. Like a cache, it holds a reply and sends it from a reader.
// With the header Ask-Twice, it first sends the request again, with the header Again, and drops that reply.
type bufferingPlugin struct{}

func (bufferingPlugin) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.plugin_buffer", New: func() caddy.Module { return new(bufferingPlugin) }}
}

func (bufferingPlugin) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	var body bytes.Buffer
	recorder := caddyhttp.NewResponseRecorder(w, &body, func(int, http.Header) bool { return true })
	if err := next.ServeHTTP(recorder, r); err != nil {
		return err
	}
	if r.Header["Ask-Twice"] != nil {
		r.Header.Set("Again", "1")
		_ = next.ServeHTTP(httptest.NewRecorder(), r)
	}
	w.WriteHeader(recorder.Status())
	_, err := io.CopyN(w, &body, int64(body.Len()))
	return err
}

// durationHider is the directive hide_duration, which stands in for a Caddy that does not set upstream.duration.
// It deletes that placeholder whenever a handler asks for the reply's headers, as a proxy does just after it has set it.
type durationHider struct{}

func (durationHider) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.hide_duration", New: func() caddy.Module { return new(durationHider) }}
}

func (durationHider) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return next.ServeHTTP(durationHidingWriter{w, r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)}, r)
}

type durationHidingWriter struct {
	http.ResponseWriter
	placeholders *caddy.Replacer
}

func (w durationHidingWriter) Header() http.Header {
	w.placeholders.Delete("http.reverse_proxy.upstream.duration")
	return w.ResponseWriter.Header()
}

// bodyMatcher is the matcher has_body. Like a plugin that matches on JSON, it reads the body, puts it
// back and sets a variable.
type bodyMatcher struct{}

func (bodyMatcher) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.matchers.has_body", New: func() caddy.Module { return new(bodyMatcher) }}
}

func (bodyMatcher) UnmarshalCaddyfile(*caddyfile.Dispenser) error { return nil }

func (bodyMatcher) MatchWithError(r *http.Request) (bool, error) {
	body, err := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	caddyhttp.SetVar(r.Context(), "body_size", len(body))
	return len(body) > 0, err
}

// silentTransport is "transport silent", which stands in for a plugin that does not use net/http/httptrace.
type silentTransport struct{}

func (silentTransport) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.reverse_proxy.transport.silent", New: func() caddy.Module { return new(silentTransport) }}
}

func (silentTransport) UnmarshalCaddyfile(*caddyfile.Dispenser) error { return nil }

func (silentTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(context.Background())
	r.URL.Scheme = "http"
	return http.DefaultTransport.RoundTrip(r)
}

// LogLine waits for a line of Caddy's log that has text in it.
func LogLine(t testing.TB, text string) (found string) {
	t.Helper()
	Eventually(t, "a log line with "+text, func() bool {
		for line := range strings.Lines(Logs.String()) {
			if strings.Contains(line, text) {
				found = line
			}
		}
		return found != ""
	})
	return found
}
