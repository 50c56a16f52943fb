package integration

import (
	"cmp"
	"context"
	"encoding/json"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/caddy-contember/caddy-contember/internal/check"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// checkThrough runs check on a site, through a proxy at the address balancer unless edit is nil. The proxy passes all headers
// on, and then edit may change them or answer. It returns the lines by their names. The suite under e2e has a real nginx.
func checkThrough(t *testing.T, site string, edit func(w http.ResponseWriter, r *http.Request) bool) map[string]check.Result {
	t.Helper()
	t.Setenv("CONTEMBER_ADMIN_TOKEN", adminToken)
	e := StartSite(t, site)
	e.AnswerWith(new(fakeEngine).ServeHTTP)
	edge := "http://" + e.Addr
	if edit != nil {
		proxy := &httputil.ReverseProxy{
			Rewrite: func(r *httputil.ProxyRequest) {
				r.SetURL(&url.URL{Scheme: "http", Host: e.Addr})
				r.Out.Header = r.In.Header
			},
			Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, addr string) (net.Conn, error) {
				return DialProxied(ctx, addr, balancer)
			}},
		}
		front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if edit(w, r) {
				proxy.ServeHTTP(w, r)
			}
		}))
		defer front.Close()
		edge = front.URL
	}
	out, err := runCheck("--edge", edge, "--engine", e.Upstream.URL, "--json")
	var report check.Report
	if json.Unmarshal([]byte(out), &report) != nil || report.OK != (err == nil) {
		t.Fatal(out, err)
	}
	lines := make(map[string]check.Result)
	for _, line := range report.Checks {
		lines[line.Name] = line
		if line.Status == check.Fail && line.Name != "forwarded_for" {
			t.Errorf("got %v", line)
		}
		if line.Status == check.Pass && strings.Contains(line.Message, "192.0.2.") {
			t.Errorf("a forged address has passed: %v", line)
		}
	}
	return lines
}

func wantLine(t *testing.T, line check.Result, status check.Status, pattern string) {
	t.Helper()
	if line.Status != status || !regexp.MustCompile(pattern).MatchString(line.Message+" "+line.Remedy) {
		t.Errorf("got %v, want %s with %s", line, status, pattern)
	}
}

func passesOn(http.ResponseWriter, *http.Request) bool { return true }

func peerOf(r *http.Request) string {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	return host
}

func appends(_ http.ResponseWriter, r *http.Request) bool {
	r.Header.Add(headerForwardedFor, peerOf(r))
	return true
}

func failsIfClaimed(text string) func(http.ResponseWriter, *http.Request) bool {
	return func(w http.ResponseWriter, r *http.Request) bool {
		if strings.Contains(r.Header.Get(headerForwardedFor), text) {
			w.WriteHeader(http.StatusTooManyRequests)
			return false
		}
		return true
	}
}

const trustsBalancer = WithKey + "trusted_proxies " + balancer + "\n"

func TestCheckFailsForEachHeaderThatAProxyPassesOn(t *testing.T) {
	names := []string{"X-Forwarded-For", "X-Real-IP", "Forwarded", "True-Client-IP", "X-Azure-ClientIP"}
	for _, match := range regexp.MustCompile("`client_ip_header ([\\w-]+)`").FindAllStringSubmatch(ReadFile(t, "../docs/configuration.md"), -1) {
		names = append(names, match[1])
	}
	for _, name := range names {
		for _, hops := range []string{"", "trusted_hops 1"} {
			site := Shortcut(trustsBalancer + "client_ip_header " + name + "\n" + hops)
			lines := checkThrough(t, site, passesOn)
			wantLine(t, lines["forwarded_for"], check.Fail, "forged in "+name+"; whoever connects through "+balancer+" .*PROXY protocol")
			wantLine(t, lines["addresses"], check.Skip, "forged")
			wantLine(t, lines["forged_headers"], check.Skip, "forged")

			// The remedy.
			lines = checkThrough(t, site, func(_ http.ResponseWriter, r *http.Request) bool {
				r.Header.Set(name, cmp.Or(map[string]string{"Forwarded": "for=" + PublicPeer, "CloudFront-Viewer-Address": PublicPeer + ":1"}[name], PublicPeer))
				return true
			})
			wantLine(t, lines["forwarded_for"], check.Pass, "")
			wantLine(t, lines["addresses"], check.Pass, "client "+PublicPeer)
		}
	}
}

func TestCheckTellsAnOpenProxyFromItsOwnTrustedAddress(t *testing.T) {
	for name, c := range map[string]struct {
		options string
		front   func(http.ResponseWriter, *http.Request) bool
		want    check.Status
	}{
		"appending":                  {"", appends, check.Pass},
		"one hop":                    {"trusted_hops 1", appends, check.Pass},
		"too many hops":              {"trusted_hops 3", appends, check.Fail},
		"a header that is never set": {"client_ip_header X-Real-IP", appends, check.Fail},
		"only if there is none": {"trusted_hops 1", func(w http.ResponseWriter, r *http.Request) bool {
			return r.Header[headerForwardedFor] != nil || appends(w, r)
		}, check.Fail},
		"forwarder off": {"forwarder off", passesOn, check.Fail},

		"trusted, through the proxy":      {"trusted_proxies 127.0.0.1", appends, check.Warn},
		"in a trusted range, through it":  {"trusted_proxies 127.0.0.0/8", appends, check.Warn},
		"trusted, directly":               {"trusted_proxies 127.0.0.1", nil, check.Warn},
		"a trusted hop, directly":         {"trusted_proxies 127.0.0.0/8\ntrusted_hops 1", nil, check.Warn},
		"another header, directly":        {"trusted_proxies 127.0.0.0/8\nclient_ip_header X-Real-IP", nil, check.Warn},
		"no answer to the second sign-in": {"", failsIfClaimed("unknown"), check.Warn},
		"no answer to the third":          {"", failsIfClaimed("127.0.0.77"), check.Warn},
	} {
		t.Run(name, func(t *testing.T) {
			says := map[check.Status]string{check.Warn: "forged in X-.*ran from an address that the edge trusts.*from outside.*proxy in front"}
			wantLine(t, checkThrough(t, Shortcut(trustsBalancer+c.options), c.front)["forwarded_for"], c.want, says[c.want])
		})
	}
}

func TestCheckGoesOnWithoutAHeaderThatIsRefused(t *testing.T) {
	refusing := func(status int, name string) func(http.ResponseWriter, *http.Request) bool {
		return func(w http.ResponseWriter, r *http.Request) bool {
			if r.Header.Get(name) != "" {
				http.Error(w, "error code: 1000", status)
				return false
			}
			r.Header.Set("CF-Connecting-IP", PublicPeer)
			return true
		}
	}
	behindCDN := Shortcut(trustsBalancer + "client_ip_header CF-Connecting-IP")
	lines := checkThrough(t, behindCDN, refusing(403, "CF-Connecting-IP"))
	wantLine(t, lines["forwarded_for"], check.Pass, "refused if it has CF-Connecting-IP")
	wantLine(t, lines["addresses"], check.Pass, "client "+PublicPeer)

	// The other headers are still tried, and no other failure counts as a refusal.
	wantLine(t, checkThrough(t, Shortcut(trustsBalancer), refusing(403, "CF-Connecting-IP"))["forwarded_for"], check.Fail, "X-Forwarded-For")
	for _, status := range []int{429, 502} {
		wantLine(t, checkThrough(t, behindCDN, refusing(status, "CF-Connecting-IP"))["forwarded_for"], check.Warn, "not proven.*CF-Connecting-IP")
	}
}

func TestCheckDoesNotTakeAnAllowlistThatBelievesAForgeryForACDN(t *testing.T) {
	for name, allowed := range map[string]string{"X-Forwarded-For": balancer, "CF-Connecting-IP": balancer + " 127.0.0.1"} {
		site := func(allowed string) string {
			return clientBlock("trusted_proxies "+balancer+"\nclient_ip_header "+name) + "@outside not client_ip " + allowed + "\nrespond @outside 403\n" + Shortcut(WithKey)
		}
		wantLine(t, checkThrough(t, site(allowed), passesOn)["forwarded_for"], check.Warn, "not proven.*"+name+".*let 192.0.2.0/24 through")
		// The remedy.
		wantLine(t, checkThrough(t, site(allowed+" 192.0.2.0/24"), passesOn)["forwarded_for"], check.Warn, "had forged in "+name)
	}
}
