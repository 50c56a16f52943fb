package integration

import (
	"encoding/json"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const (
	brokenGate = "127.0.0.1:2" // a forward_auth service that is down

	// The proxies that may stand in front of a generated site. The engine has the CDN's range in
	// CONTEMBER_HTTP_TRUSTED_PROXIES.
	innerProxy, outerProxy, cdnProxy = "172.18.0.2", "10.0.1.9", "203.0.113.9"
	cdnRange                         = "203.0.113.0/24"

	leftoverKey = "request_header Authorization `" + backendKey + "`"
	leftoverUp  = "header_up " + leftover
	exposing    = "`{header.Authorization} {re.bearer.1} {http.vars.contember.request_state} {err.message}`" // where a secret might show

	trustsEveryProxy = "trusted_proxies static private_ranges " + cdnRange
	trustsEverybody  = "trusted_proxies static 0.0.0.0/0 ::/0"
)

// What the wide sites add to those of the generator. "; " ends a line, and "[ " and " ]" enclose a block.
// A line that stands twice is likelier, so that the few sites of a quick run have it on the way to the engine.
var (
	directiveFeatures = []string{
		leftoverKey, leftoverKey,
		"request_header X-Contember-Client-IP {header.CF-Connecting-IP}",
		"request_header -Sec-Fetch-*",
		"request_header Accept-Encoding gzip",
		"header >Content-Type text/plain",
		"header -Content-*",
		"header [ -Server; Cache-Control max-age=60 ]",
		"header Cache-Control max-age=60",
		"header ?CDN-Cache-Control max-age=60",
		"header >X-Seen " + exposing,
		"log_append seen {header.Authorization}",
		"log_append <seen {header.Authorization}",
		"vars seen " + exposing + "; header >X-Var {vars.seen}",
		"map {header.Authorization} {seen} [ ~(.*) ${1} ]; header >X-Map {seen}",
		"intercept [ handle_response [ header Content-Type text/html ] ]",
		"intercept [ handle_response [ header Cache-Control max-age=60 ] ]",
		"intercept [ @ok status 200; replace_status @ok 202 ]",
		"encode gzip [ minimum_length 1 ]",
		"templates",
		"tracing",
		"push /tenant",
		"method POST",
		"request_body [ max_size 1MB ]",
		"timeouts [ read_timeout 1m ]",
		"metrics /metrics",
		"file_server [ root EMPTY; pass_thru ]",
		"forward_auth @marked BROKEN [ uri / ]",
		"error @marked closed",
	}
	proxyFeatures = []string{
		"header_down Content-Type text/plain", "header_down Content-Type text/plain",
		"header_down -Content-*",
		"header_down Cache-Control max-age=60",
		"header_down X-Seen " + exposing,
		"header_up Accept-Encoding gzip",
		"header_up X-Forwarded-For {header.CF-Connecting-IP}",
		leftoverUp, "header_up Authorization .+ `" + backendKey + "`",
		"header_up Host {upstream_hostport}",
		"handle_response [ header >Content-Type text/html; copy_response ]",
		"handle_response [ copy_response_headers [ exclude Content-Length ]; copy_response 201 ]",
		"@ok status 200; replace_status @ok 203",
		"trusted_proxies private_ranges",
		"trusted_proxies " + cdnRange,
		"method POST",
		"lb_policy header Authorization",
		"lb_policy cookie lb",
		"unhealthy_request_count 1000",
		"dynamic upstream DEAD",
		"flush_interval -1",
		"request_buffers 4KiB",
		"response_buffers 4KiB",
		"proxy_status_name edge",
		"verbose_logs",
		"transport http [ compression off; versions 1.1; keepalive off ]",
	}
	serverTrust = []string{
		"", "",
		"trusted_proxies static private_ranges",
		"trusted_proxies static " + innerProxy,
		trustsEveryProxy,
		trustsEverybody,
	}
	serverFeatures = []string{
		"trusted_proxies_strict", "trusted_proxies_strict",
		"trusted_proxies_unix",
		"client_ip_headers CF-Connecting-IP",
		"client_ip_headers X-Real-IP X-Forwarded-For", "client_ip_headers X-Real-IP X-Forwarded-For",
		"log_credentials",
		"enable_full_duplex",
		"expected_underscore_headers X_Contember_*",
		"expected_dot_headers X.Contember.*",
	}
)

// some returns up to most of the lines, in Caddyfile syntax. No two of them start alike, as a block may allow only one.
func (g *siteGenerator) some(most int, lines []string) (chosen []string) {
	if !g.wide {
		return nil
	}
	byStart := make(map[string]string)
	for range g.IntN(most + 1) {
		line := g.pick(lines...)
		byStart[strings.Fields(line)[0]] = multiline(line) + "\n"
	}
	return slices.Sorted(maps.Values(byStart))
}

func (g *siteGenerator) features() []string { return g.some(3, directiveFeatures) }

// proxyFeatures also tells the engine of any error that has brought the request there, and whom the edge has found.
func (g *siteGenerator) proxyFeatures() string {
	if !g.wide {
		return ""
	}
	return strings.Join(g.some(3, proxyFeatures), "") + "header_up X-Error `{err.status_code} {err.message}`\n" +
		"header_up X-Found {http.contember.client_ip}\n"
}

// strippedAfterTheEdge returns proxies whose matchers see another path than the edge did.
func (g *siteGenerator) strippedAfterTheEdge() string {
	if !g.wide || g.IntN(8) > 0 {
		return ""
	}
	proxies := "PROXY /tenant UPSTREAM {\nOPTIONS" + leftoverUp + "\n" + g.proxyFeatures() + "}\n" + g.proxyWith("", "")
	return "route /api/* {\nEDGE\nhandle_path /api/* {\n" + proxies + "}\n}\n"
}

// serverOptions are right for the proxies in front of most sites, so that no warning excuses those.
func (g *siteGenerator) serverOptions() string {
	features := strings.Join(g.some(2, serverFeatures), "")
	if g.IntN(5) < 2 {
		return g.pick(serverTrust...) + "\n" + features
	}
	return trustsEveryProxy + "\ntrusted_proxies_strict\n" + features
}

// generateWideSite returns a site like those of generateSite, with the rest of stock Caddy in and around it.
func generateWideSite(seed uint64) generatedSite {
	g := &siteGenerator{Rand: rand.New(rand.NewPCG(seed, 2)), wide: true}
	site := g.site()
	site.text = "log\nfake_connection\nheader >X-Bearer {re.bearer.1}\n" + site.text
	if !strings.Contains(site.text, "handle_errors") && g.IntN(2) == 0 {
		site.text = "handle_errors {\nrespond " + exposing + " 500\n}\n" + site.text
	}
	if strings.Contains(site.text, "handle_errors") { // which may give the client another status
		site.text = "handle_errors 425 {\nheader X-Error-Status 425\n}\n" + site.text
	}
	// Such an order puts a directive between the two of ours.
	if g.IntN(3) == 0 {
		site.globals += "order " + g.pick("header", "request_header", "intercept", "encode", "templates", "log_append", "tracing") + " before reverse_proxy\n"
	}
	site.globals += "order fake_connection first\n"
	site.server = g.serverOptions()
	site.options = g.pick(flagSessions, WithKey) + g.pick("", "sessions cookie\n", "sessions cookie\n") +
		g.pick("", "", "client_tokens pass\n", "client_tokens replace\n") + "session_secret " + SecretA + "\n"
	return site
}

// notGenerated has the features of stock Caddy that no generated site uses, and why none needs to.
var notGenerated = map[string]string{
	"handler acme_server": "It answers only its own path, and passes every other request on as it is.",

	"reverse_proxy circuit_breaker": "Stock Caddy has no such module, and one can only take an upstream out of use.",
	"reverse_proxy stream_timeout stream_buffer_size stream_close_delay": "They apply to an upgraded connection. " +
		"On a route that mints tokens the edge allows only a WebSocket, which the engine does not offer there.",

	"transport resolver tls local_address": "They choose the way to the upstream that the operator has named, " +
		"and what lies on that way is trusted like a later handler.",
	"transport forward_proxy_url network_proxy": "Before a plain-HTTP engine, they can send the key to the client's Host, which " +
		"docs/security.md lists as not guaranteed: TestAForwardProxyIsToldTheEnginesAddressOnlyWithHeaderUpHost.",
	"transport proxy_protocol": "It sends client_ip, which is the address that the edge has found.",
	"transport max_conns_per_host dial_timeout dial_fallback_delay response_header_timeout expect_continue_timeout " +
		"max_response_header_size write_buffer_size read_buffer_size read_timeout write_timeout": "A limit can only fail a request or cut " +
		"a reply short, which gets a 502: TestReplyCutShort.",

	"server read_timeout read_header_timeout read_idle_timeout read_min_rate write_timeout write_idle_timeout write_min_rate " +
		"max_write_chunk idle_timeout keepalive_interval keepalive_idle keepalive_count max_header_bytes": "A limit can only end a " +
		"connection. The client has then got a part of a reply that was sealed already.",
	"server packet_conn_wrappers": "Stock Caddy has no such module. One would supply the peer, as a listener wrapper does.",
	"server tls_connection_policies automatic_https protocols listen_protocols": "They decide which connections there are, before any " +
		"handler runs. TestHTTPVersions sends requests over each protocol.",
	"server strict_sni_host": "It needs TLS. Its refusal enters the error routes as that of an empty Host does, which the sites send: " +
		"TestTheServersOwnRefusalsGetNoKey has both.",
	"server allow_0rtt": "It can only turn early data off, and the sites send requests as if it were on.",
	"server metrics":    "It counts requests by server, handler, host, method and status, and reads no other header.",
}

// stockFeatures lists stock Caddy's handlers, and the fields of reverse_proxy, its transport and the server.
func stockFeatures() (features []string) {
	for _, module := range caddy.GetModules("http.handlers") {
		if strings.HasPrefix(reflect.TypeOf(module.New()).Elem().PkgPath(), "github.com/caddyserver/caddy/") {
			features = append(features, "handler "+module.ID.Name())
		}
	}
	for kind, config := range map[string]reflect.Type{
		"reverse_proxy": reflect.TypeFor[reverseproxy.Handler](),
		"transport":     reflect.TypeFor[reverseproxy.HTTPTransport](),
		"server":        reflect.TypeFor[caddyhttp.Server](),
	} {
		for _, field := range reflect.VisibleFields(config) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); field.IsExported() && name != "-" {
				features = append(features, kind+" "+name)
			}
		}
	}
	return features
}

// noteFeatures adds those in a part of a JSON config to used. kind is that of its own fields, if they count.
func noteFeatures(used map[string]bool, kind string, config any) {
	switch config := config.(type) {
	case []any:
		for _, item := range config {
			noteFeatures(used, "", item)
		}
	case map[string]any:
		if handler, ok := config["handler"].(string); ok {
			used["handler "+handler], kind = true, handler
		}
		for field, value := range config {
			used[kind+" "+field] = true
			noteFeatures(used, map[string]string{"srv0": "server", "transport": "transport"}[field], value)
		}
	}
}

func TestEveryFeatureOfCaddyIsGeneratedOrCannotMatter(t *testing.T) {
	c, used := newComparison(t), make(map[string]bool)
	for seed := range uint64(quickSites) {
		text := strings.NewReplacer("UPSTREAM", DeadAddr, "PORT", "1").Replace(c.caddyfile(generateWideSite(seed), withTwoDirectives))
		adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(text), nil)
		var config any
		if err != nil || json.Unmarshal(adapted, &config) != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		noteFeatures(used, "", config)
	}

	excused := make(map[string]bool)
	for features := range notGenerated {
		names := strings.Fields(features)
		for _, name := range names[1:] {
			excused[names[0]+" "+name] = true
		}
	}
	for _, feature := range stockFeatures() {
		if used[feature] == excused[feature] {
			t.Errorf("%s: generated: %t; listed in notGenerated: %[2]t. It must be one of the two.", feature, used[feature])
		}
		delete(excused, feature)
	}
	if len(excused) > 0 {
		t.Errorf("Caddy no longer has these: %v", excused)
	}
}
