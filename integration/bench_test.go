package integration

import (
	"io"
	"maps"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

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

// largeSiteLines are the lines of which a large site has thousands, with N for a number.
var largeSiteLines = map[string]string{
	"redir":   "redir /old/N /new/N\n",
	"respond": "respond /gone/N* 410\n",
	"handle":  "handle /app/N/* {\nreverse_proxy app:N\n}\n",
	"regexp":  "@mN path_regexp ^/old/N$\nredir @mN /new/N\n",
}

func largeSite(line string, count int) string {
	var site strings.Builder
	for i := range count {
		site.WriteString(strings.ReplaceAll(line, "N", strconv.Itoa(i+1)))
	}
	return site.String()
}

// BenchmarkValidate does what "caddy validate" does, for a site of 3,000 routes.
func BenchmarkValidate(b *testing.B) {
	for _, name := range slices.Sorted(maps.Keys(largeSiteLines)) {
		for _, proxy := range []string{"reverse_proxy", "contember_proxy"} {
			b.Run("lines="+name+"/proxy="+proxy, func(b *testing.B) {
				caddyfile := "{\nlog {\noutput discard\n}\n}\nhttp://a.example.com {\n" + largeSite(largeSiteLines[name], 3000) + proxy + " engine:4000\n}"
				for b.Loop() {
					validate(b, caddyfile)
				}
			})
		}
	}
}

// manyEdges are the shapes of a config with thousands of edges, with N for a number.
var manyEdges = map[string]func(count int) string{
	"sites": func(count int) string {
		return largeSite("http://N.example.com:PORT {\nbind 127.0.0.1\ncontember_proxy UPSTREAM\n}\n", count)
	},
	"handles": func(count int) string {
		return "http://a.example.com:PORT {\nbind 127.0.0.1\n" + largeSite("handle /N/* {\ncontember_proxy UPSTREAM\n}\n", count) + "}\n"
	},
	"named": func(count int) string {
		return "&(shared) {\n" + largeSite(largeSiteLines["redir"], 20) + "}\n" +
			largeSite("http://N.example.com:PORT {\nbind 127.0.0.1\ninvoke shared\ncontember_proxy UPSTREAM\n}\n", count)
	},
}

// BenchmarkFirstRequest times the first request after a load, which waits while the routes are read. Its site has no edge.
func BenchmarkFirstRequest(b *testing.B) {
	SetLogLevel(b, "ERROR")
	e := NewEdge(b)
	for _, shape := range slices.Sorted(maps.Keys(manyEdges)) {
		for _, count := range []int{1000, 3000} {
			b.Run("shape="+shape+"/edges="+strconv.Itoa(count), func(b *testing.B) {
				caddyfile := manyEdges[shape](count) + "http://plain.example.com:PORT {\nbind 127.0.0.1\nrespond plain\n}"
				var waited time.Duration
				for b.Loop() {
					e.Load(caddyfile)
					start := time.Now()
					r := NewRequest(b, "GET", "http://"+e.Addr, nil)
					r.Host, r.Close = "plain.example.com", true
					response, err := http.DefaultClient.Do(r) //nolint:bodyclose // Finish closes it.
					if err != nil {
						b.Fatal(err)
					}
					e.Finish(response).WantBody("plain")
					waited += time.Since(start)
				}
				b.ReportMetric(float64(waited)/float64(b.N), "ns/op") // without the load
			})
		}
	}
}

// BenchmarkValidateServedKeys is for 1,000 sites, each with a root that holds its key file.
func BenchmarkValidateServedKeys(b *testing.B) {
	const count = 1000
	b.Chdir(b.TempDir())
	for i := range count {
		WriteFile(b, "sites/"+strconv.Itoa(i+1)+"/contember.key", BackendKey)
	}
	for _, root := range []string{"sites/N", "sites"} {
		b.Run("root="+path.Base(root), func(b *testing.B) {
			site := "http://N.example.com [ root * " + root + "; contember_proxy /tenant engine:4000 [ api_key {file.sites/N/contember.key} ]; file_server ]; "
			caddyfile := "{\nlog {\noutput discard\n}\n}\n" + largeSite(multiline(site), count)
			for b.Loop() {
				validate(b, caddyfile)
			}
		})
	}
}
