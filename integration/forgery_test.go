package integration

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caddy-contember/caddy-contember/internal/check"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// proxyFunc is what a proxy does with a request whose headers it has kept. It may change them, or answer and return false.
type proxyFunc func(w http.ResponseWriter, r *http.Request) bool

// proxyTo returns a proxy that the edge sees at the address peer. The suite under e2e has a real nginx.
func proxyTo(e *Edge, peer string, edit proxyFunc) http.HandlerFunc {
	proxy := &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(&url.URL{Scheme: "http", Host: e.Addr})
			r.Out.Header = r.In.Header
		},
		Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, addr string) (net.Conn, error) {
			return DialProxied(ctx, addr, peer)
		}},
	}
	return func(w http.ResponseWriter, r *http.Request) {
		if edit(w, r) {
			proxy.ServeHTTP(w, r)
		}
	}
}

// startChecked starts a site before an engine, for check to run on.
func startChecked(t *testing.T, site string) *Edge {
	t.Setenv("CONTEMBER_ADMIN_TOKEN", adminToken)
	e := StartSite(t, site)
	e.AnswerWith(new(fakeEngine).ServeHTTP)
	return e
}

// checkThrough runs check on a site, through a proxy at the address balancer unless edit is nil. It returns the lines by their names.
func checkThrough(t *testing.T, site string, edit proxyFunc, flags ...string) map[string]check.Result {
	t.Helper()
	e := startChecked(t, site)
	edge := "http://" + e.Addr
	if edit != nil {
		front := httptest.NewServer(proxyTo(e, balancer, edit))
		defer front.Close()
		edge = front.URL
	}
	lines := checkLines(t, edge, e.Upstream.URL, flags...)
	for name, hasCause := range map[string]bool{"addresses": slices.Contains(flags, "--client-ip"), "sealing": strings.Contains(site, "sessions plain")} {
		if lines[name].Status == check.Fail && !hasCause {
			t.Errorf("got %v", lines[name])
		}
	}
	return lines
}

// checkLines runs check, whose exit status must follow from its lines.
func checkLines(t *testing.T, edge, engine string, flags ...string) map[string]check.Result {
	t.Helper()
	out, err := runCheck(append([]string{"--edge", edge, "--engine", engine, "--json"}, flags...)...)
	var report check.Report
	if json.Unmarshal([]byte(out), &report) != nil || report.OK != (err == nil) || report.OK == strings.Contains(out, `"status":"fail"`) {
		t.Fatal(out, err)
	}
	lines := make(map[string]check.Result)
	for _, line := range report.Checks {
		lines[line.Name] = line
		if line.Status == check.Fail && !slices.Contains([]string{"addresses", "forwarded_for", "sealing"}, line.Name) {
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

// setsIfNone is a proxy that keeps a client's own value of a header.
func setsIfNone(name, address string) proxyFunc {
	return func(_ http.ResponseWriter, r *http.Request) bool {
		r.Header.Set(name, cmp.Or(r.Header.Get(name), address))
		return true
	}
}

const trustsBalancer = WithKey + "trusted_proxies " + balancer + "\n"

func TestCheckFailsForEachHeaderThatAProxyPassesOn(t *testing.T) {
	names := []string{"X-Forwarded-For", "X-Real-IP", "Forwarded", "True-Client-IP", "X-Azure-ClientIP", "Fastly-Client-IP"}
	for _, match := range regexp.MustCompile("`client_ip_header ([\\w-]+)`").FindAllStringSubmatch(ReadFile(t, "../docs/configuration.md"), -1) {
		names = append(names, match[1])
	}
	for _, name := range names {
		for _, hops := range []string{"", "trusted_hops 1"} {
			site := Shortcut(trustsBalancer + "client_ip_header " + name + "\n" + hops)
			lines := checkThrough(t, site, passesOn)
			wantLine(t, lines["forwarded_for"], check.Fail, "forged in "+name+" .*PROXY protocol")
			wantLine(t, lines["addresses"], check.Warn, "not proven")
			wantLine(t, lines["forged_headers"], check.Skip, "forged")

			// The remedy.
			lines = checkThrough(t, site, func(_ http.ResponseWriter, r *http.Request) bool {
				r.Header.Set(name, cmp.Or(map[string]string{"Forwarded": "for=" + PublicPeer, "CloudFront-Viewer-Address": PublicPeer + ":1"}[name], PublicPeer))
				return true
			}, "--client-ip", PublicPeer)
			wantLine(t, lines["forwarded_for"], check.Pass, "")
			wantLine(t, lines["addresses"], check.Pass, "recorded "+PublicPeer)
		}
	}
}

func TestCheckFailsWheneverAForgedAddressIsRecorded(t *testing.T) {
	ifNone := setsIfNone(headerForwardedFor, "127.0.0.1")
	believesAnybody := func(_ http.ResponseWriter, r *http.Request) bool {
		first, _, _ := strings.Cut(r.Header.Get(headerForwardedFor), ",")
		r.Header.Set(headerForwardedFor, cmp.Or(first, peerOf(r)))
		return true
	}
	for name, c := range map[string]struct {
		options string
		front   proxyFunc
		remedy  string // empty if it passes
	}{
		"appending": {"", appends, ""},
		"one hop":   {"trusted_hops 1", appends, ""},

		"too many hops":                 {"trusted_hops 3", appends, "trusted_hops must not exceed"},
		"a header that is never set":    {"client_ip_header X-Real-IP", appends, "have it overwrite X-Real-IP"},
		"only if there is none":         {"trusted_hops 1", ifNone, "must append"},
		"forwarder off":                 {"forwarder off", passesOn, "must append"},
		"private ranges":                {"trusted_proxies private_ranges", passesOn, "must append"},
		"a proxy that believes anybody": {"trusted_hops 1", believesAnybody, "not itself believe anybody's header.*set_real_ip_from"},

		"trusted, through the proxy":     {"trusted_proxies 127.0.0.1", appends, "--allow forwarded_for fits only"},
		"in a trusted range, through it": {"trusted_proxies 127.0.0.0/8", appends, "narrow trusted_proxies"},
		"trusted, directly":              {"trusted_proxies 127.0.0.1", nil, "--allow forwarded_for fits only"},
		"a trusted hop, directly":        {"trusted_proxies 127.0.0.0/8\ntrusted_hops 1", nil, "--allow forwarded_for fits only"},
		"another header, directly":       {"trusted_proxies 127.0.0.0/8\nclient_ip_header X-Real-IP", nil, "--allow forwarded_for fits only"},
	} {
		t.Run(name, func(t *testing.T) {
			line := checkThrough(t, Shortcut(trustsBalancer+c.options), c.front)["forwarded_for"]
			if c.remedy == "" {
				wantLine(t, line, check.Pass, "")
			} else {
				wantLine(t, line, check.Fail, "had forged in X-.*"+c.remedy)
			}
		})
	}
}

func TestCheckForgesTheOperatorsOwnHeader(t *testing.T) {
	site := Shortcut(trustsBalancer + "client_ip_header X-Client")
	ifNone := setsIfNone("X-Client", PublicPeer)
	const usual = "X-Forwarded-For, X-Real-IP, .*, Fastly-Client-IP"
	wantLine(t, checkThrough(t, site, ifNone)["forwarded_for"], check.Pass, "forged in "+usual+"; to try another header, give --forge")
	lines := checkThrough(t, site, ifNone, "--forge", "x-client", "--forge", "X-Other")
	wantLine(t, lines["forwarded_for"], check.Fail, "forged in x-client .*have it overwrite x-client")
	wantLine(t, lines["forged_headers"], check.Skip, "forged")

	// The remedy. A header that is named twice has one address.
	overwrites := func(w http.ResponseWriter, r *http.Request) bool {
		r.Header.Del("X-Client")
		return ifNone(w, r)
	}
	wantLine(t, checkThrough(t, site, overwrites, "--forge=X-Client", "--forge=forwarded")["forwarded_for"], check.Pass, usual+", X-Client;")
}

func TestCheckSignsInOnce(t *testing.T) {
	var signIns atomic.Int32
	checkThrough(t, Shortcut(trustsBalancer), func(_ http.ResponseWriter, r *http.Request) bool {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		if bytes.Contains(body, []byte("signIn")) {
			signIns.Add(1)
		}
		return true
	})
	if signIns.Load() != 1 {
		t.Errorf("it signed in %d times", signIns.Load())
	}
}

func TestAllowMakesAWarningOfOnlyTheFailureThatItNames(t *testing.T) {
	for flags, want := range map[string][2]check.Status{
		"":                                      {check.Fail, check.Fail},
		"--allow forwarded_for":                 {check.Warn, check.Fail},
		"--allow sealing":                       {check.Fail, check.Warn},
		"--allow sealing --allow forwarded_for": {check.Warn, check.Warn},
	} {
		lines := checkThrough(t, Shortcut(WithKey+"trust_private on\nsessions plain"), nil, strings.Fields(flags)...)
		wantLine(t, lines["forwarded_for"], want[0], "had forged.*--allow forwarded_for fits only")
		wantLine(t, lines["sealing"], want[1], "came back raw.*--allow sealing fits only")
	}
	lines := checkThrough(t, Shortcut(WithKey), nil, "--allow=sealing", "--allow=forwarded_for")
	wantLine(t, lines["forwarded_for"], check.Pass, "")
	wantLine(t, lines["sealing"], check.Pass, "")
}

func TestCheckGoesOnWithoutAHeaderThatIsRefused(t *testing.T) {
	refusing := func(status int, name string) proxyFunc {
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
	lines := checkThrough(t, behindCDN, refusing(403, "CF-Connecting-IP"), "--client-ip", PublicPeer)
	wantLine(t, lines["forwarded_for"], check.Pass, "Forwarded, True-Client-IP, .*refused if it has CF-Connecting-IP;")
	wantLine(t, lines["addresses"], check.Pass, "recorded "+PublicPeer)

	// The other headers are still tried, and no other failure counts as a refusal.
	wantLine(t, checkThrough(t, Shortcut(trustsBalancer), refusing(403, "CF-Connecting-IP"))["forwarded_for"], check.Fail, "X-Forwarded-For")
	wantLine(t, checkThrough(t, behindCDN, refusing(403, headerForwardedFor))["forwarded_for"], check.Warn, "not proven.*X-Forwarded-For")
	for _, status := range []int{429, 502} {
		onlyForged := func(w http.ResponseWriter, r *http.Request) bool {
			if strings.HasPrefix(r.Header.Get("CF-Connecting-IP"), "192.0.2.") {
				return refusing(status, "CF-Connecting-IP")(w, r)
			}
			return refusing(403, "CF-Connecting-IP")(w, r)
		}
		wantLine(t, checkThrough(t, behindCDN, onlyForged)["forwarded_for"], check.Warn, "not proven.*CF-Connecting-IP")
		wantLine(t, checkThrough(t, behindCDN, refusing(status, "CF-Connecting-IP"))["forwarded_for"], check.Warn, "not proven.*CF-Connecting-IP")
	}
}

func TestCheckDoesNotTakeAnAllowlistThatBelievesAForgeryForACDN(t *testing.T) {
	for name, allowed := range map[string]string{"X-Forwarded-For": balancer, "CF-Connecting-IP": balancer + " 127.0.0.1", "True-Client-IP": balancer} {
		site := func(allowed string) string {
			return clientBlock("trusted_proxies "+balancer+"\nclient_ip_header "+name) + "@outside not client_ip " + allowed + "\nrespond @outside 403\n" + Shortcut(WithKey)
		}
		wantLine(t, checkThrough(t, site(allowed), passesOn)["forwarded_for"], check.Warn, "not proven.*"+name+".*let 192.0.2.0/24 through")
		// The remedy.
		wantLine(t, checkThrough(t, site(allowed+" 192.0.2.0/24"), passesOn)["forwarded_for"], check.Fail, "had forged in "+name)
	}
}

// check is behind a NAT, or the engine has only its network, so the allowlist lacks one of the addresses that check knows.
func TestAnAllowlistIsNoCDNWhateverAddressCheckHas(t *testing.T) {
	for client, flags := range map[string][]string{PublicPeer: nil, "2001:db8:1:2::7": {"--client-ip", "2001:db8:1:2::7"}} {
		site := clientBlock("trusted_proxies "+balancer+"\nclient_ip_header Fastly-Client-IP") +
			"@outside not client_ip " + client + "\nrespond @outside 403\n" + Shortcut(WithKey+"ipv6_prefix 64")
		ifNone := setsIfNone("Fastly-Client-IP", client)
		wantLine(t, checkThrough(t, site, ifNone, flags...)["forwarded_for"], check.Warn, "not proven.*Fastly-Client-IP")
	}
}
