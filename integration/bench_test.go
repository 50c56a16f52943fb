package integration

import (
	"io"
	"net/http"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// BenchmarkRequest sends one request at a time through a real Caddy. Its figures
// include the client and the upstream, which are the same for every proxy.
func BenchmarkRequest(b *testing.B) {
	SetLogLevel(b, "ERROR")
	e := StartEdge(b, WithKey)
	sealed := e.SignIn()
	e.Upstream.Config.Handler = ReplyJSON(SignInReply)
	for _, request := range []struct{ name, path, token string }{
		{"key", "/content/blog/live", loginPlaceholder},
		{"sealed", "/content/blog/live", sealed},
		{"signin", "/tenant", loginPlaceholder},
	} {
		for _, proxy := range []struct{ name, server, site string }{
			{"bare", "", "reverse_proxy UPSTREAM"},
			{"contember", "", Proxied(WithKey)},
			{"header_up", "trusted_proxies static private_ranges\ntrusted_proxies_strict", `reverse_proxy UPSTREAM {
				header_up X-Contember-Client-IP {client_ip}
				header_up X-Contember-Client-User-Agent {header.User-Agent}
				header_up Authorization "Bearer {env.TEST_KEY}"
			}`},
		} {
			b.Run("request="+request.name+"/proxy="+proxy.name, func(b *testing.B) {
				b.ReportAllocs()
				e.Load(Config(proxy.server, proxy.site))
				r := NewRequest(b, "POST", "http://"+e.Addr+request.path, nil,
					"Authorization: Bearer "+request.token, "X-Forwarded-For: "+PublicPeer)
				for b.Loop() {
					response, err := http.DefaultClient.Do(r)
					if err != nil || response.StatusCode != http.StatusOK {
						b.Fatal(response, err)
					}
					_, _ = io.Copy(io.Discard, response.Body)
					response.Body.Close()
				}
			})
		}
	}
}
