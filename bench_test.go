package contember

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddy-contember/caddy-contember/internal/client"
	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/observe"
)

// benchmarkHandler times the handler alone, with nothing after it.
func benchmarkHandler(b *testing.B, h *Handler, headers ...string) {
	b.ReportAllocs()
	ctx, cancel := caddy.NewContext(caddy.Context{Context: context.Background()})
	defer cancel()
	if err := h.Provision(ctx); err != nil {
		b.Fatal(err)
	}
	w := httptest.NewRecorder()
	r := NewRequest(b, "POST", "http://api.example.com/content/blog/live", nil, headers...)
	r.RemoteAddr = PrivatePeer + ":50000"
	replacer := caddy.NewReplacer()
	r = caddyhttp.PrepareRequest(r, replacer, w, &caddyhttp.Server{Routes: caddyhttp.RouteList{{Handlers: []caddyhttp.MiddlewareHandler{h}}}})
	sent, strips := r.Header, strings.HasPrefix(headers[0], clientHeaderPrefix)
	next := caddyhttp.HandlerFunc(func(_ http.ResponseWriter, out *http.Request) error {
		if header.First(out.Header[headerClientIP]) != PublicPeer {
			b.Fatal(out.Header[headerClientIP])
		}
		return nil
	})
	h.observer = observe.New(zap.NewNop())
	vars, unused := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any), *replacer
	for b.Loop() {
		// To the handler, it must be a new request each time.
		delete(vars, client.StateVar)
		*replacer = unused
		if strips {
			r.Header = maps.Clone(sent)
		}
		if err := h.ServeHTTP(w, r, next); err != nil || w.Code != http.StatusOK {
			b.Fatal(w.Code, err)
		}
	}
}

func BenchmarkHandler(b *testing.B) {
	for _, request := range [][2]string{{"key", loginPlaceholder}, {"sealed", StoredToken}} {
		b.Run("request="+request[0], func(b *testing.B) {
			benchmarkHandler(b, &Handler{APIKey: BackendKey, SessionSecret: []string{SecretA}}, "Authorization: Bearer "+request[1],
				"X-Forwarded-For: "+PublicPeer, "User-Agent: bench", "Content-Type: application/json", "Content-Length: 0",
				"Accept: */*", "Accept-Encoding: gzip", "Accept-Language: en", "Origin: https://www.example.com")
		})
	}
}

func BenchmarkHugeHeaders(b *testing.B) {
	for _, size := range []int{16_000, 1_000_000} {
		requests := HugeHeaders(size)
		for _, name := range slices.Sorted(maps.Keys(requests)) {
			b.Run(fmt.Sprintf("headers=%s/bytes=%d", name, size), func(b *testing.B) {
				benchmarkHandler(b, &Handler{APIKey: BackendKey, ClientIPHeader: "Forwarded"}, requests[name]...)
			})
		}
	}
}
