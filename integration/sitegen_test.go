package integration

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// siteGenerator writes Caddyfiles of the kinds that operators do. PROXY stands for the
// directive under test, OPTIONS for the lines in its block, CLIENT for contember_client, and
// EDGE for a contember that stands apart from its proxies.
type siteGenerator struct {
	*rand.Rand
	status int  // the last one given out; each refusal has its own
	wide   bool // it adds the features of features_test.go
}

const generatedMatchers = `@post method POST
@get method GET
@marked header X-Mark *
@api path /tenant /content/*
@other not path /tenant /api/*
@write {
	method POST
	path /api/*
}
@captured path_regexp ^/api/(.*)$
@section path_regexp ^/(\w+)/
@bearer header_regexp Authorization ^Bearer.(.+)
`

// ownTexts are like ownBodies, for respond. FILES is a folder with those.
var ownTexts = []string{"[404] no such page", `"` + commitHash + `"`, `{"commit":"` + commitHash + `"}`, `{"a":1} and more`}

func (g *siteGenerator) pick(from ...string) string { return from[g.IntN(len(from))] }

func (g *siteGenerator) matcher() string {
	return g.pick("", "", "", "", "/tenant", "/tenant*", "/api/*", "/api/auth/*", "/app/*", "@post", "@get", "@marked", "@api", "@other", "@write")
}

func (g *siteGenerator) proxy() string {
	if g.IntN(8) == 0 {
		return g.proxyWith("@captured", "rewrite /{re.1}\n") + g.app(g.pick("@section", "@bearer"), dropsKey)
	}
	return g.proxyWith(g.matcher(), g.ownRewrite())
}

// ownRewrite is for the block of a proxy.
func (g *siteGenerator) ownRewrite() string {
	return g.pick("", "", "", "", "rewrite /tenant\n", "rewrite /content/a/b\n")
}

func (g *siteGenerator) rewrite() string {
	return "rewrite " + g.pick("*", "/content/*", "@marked") + g.pick(" /tenant\n", " /tenant\n", " /content/a/b\n")
}

// apartFromItsProxies returns an edge, at times before a gate or in its response route, and then routes that may
// send a request to another path than the edge has seen.
func (g *siteGenerator) apartFromItsProxies() string {
	if g.IntN(4) > 0 {
		return ""
	}
	proxies := g.proxyWith(g.matcher(), g.ownRewrite()) + g.proxyWith("", g.ownRewrite())
	paths := g.pick("", "/api/*", "/content/*")
	if paths == "/api/*" && g.IntN(3) > 0 {
		proxies = "handle_path /api/* {\n" + proxies + "}\n"
	} else {
		proxies = g.pick("", g.rewrite()) + proxies
	}
	gate := func(routes string) string {
		const start = "reverse_proxy GATE [ method GET; header_up -Authorization; @ok status 200; handle_response @ok [ route [ " + copiesVia + "; "
		return multiline(start) + routes + multiline("} ]; handle_response [ respond denied 403 ] ]; ")
	}
	routes := g.pick("EDGE\n"+proxies, "EDGE\n"+gate("")+proxies, gate("EDGE\n")+proxies, gate("EDGE\n"+proxies))
	return "route " + paths + " {\n" + routes + "}\n"
}

func (g *siteGenerator) proxyWith(matcher, lines string) string {
	upstream := g.pick("UPSTREAM", "UPSTREAM", "UPSTREAM", "UPSTREAM", "DEAD")
	return "PROXY " + matcher + " " + upstream + " {\nOPTIONS" + g.responseRoutes() + lines + g.proxyFeatures() + "}\n"
}

const dropsKey = " {\nheader_up -Authorization\n}"

func (g *siteGenerator) app(matcher, block string) string {
	return "reverse_proxy " + matcher + " " + g.pick("APP1", "APP2") + block + "\n"
}

// responseRoutes answer in the engine's place: for some of its replies, or for some requests.
func (g *siteGenerator) responseRoutes() string {
	const missing = "@missing status 404; handle_response @missing "
	body, name := g.pick(ownTexts...), g.pick(slices.Sorted(maps.Keys(ownBodies))...)
	text := withVia(body, "respond `"+body+"` 404")
	file := withVia(ownBodies[name], "method GET; rewrite * /"+name+"; file_server [ root FILES ]")
	own := g.pick(
		missing+"[ "+text+" ]; ",
		missing+"[ route [ "+file+" ] ]; ",
		missing+"[ handle /app/* [ route [ "+file+" ] ]; handle [ copy_response ] ]; ",
		"@json header Content-Type application/json; handle_response @json [ route [ route /api/auth/* [ "+file+" ]; copy_response ] ]; ",
	)
	const gone = "@gone status 410; handle_response @gone [ reverse_proxy APP2 ]; "
	const rewrittenBack = "handle_response [ rewrite * {http.request.orig_uri}; copy_response ]; "
	const sentOn = missing + "[ rewrite * /tenant; reverse_proxy {rp.header.X-Upstream} [ method GET ] ]; " +
		"@failed status 5xx; handle_response @failed [ respond denied 403 ]; "
	return multiline(g.pick("", "", gone) + g.pick("", "", own, own, g.pick(rewrittenBack, sentOn)))
}

// withVia has a route pass on the upstream's Via. docs/limits.md says why some bodies get none, and why none does beside a plugin.
func withVia(body, route string) string {
	if strings.HasPrefix(body, "{") || len(body) > maxReply {
		return route
	}
	return "VIA; " + route
}

func (g *siteGenerator) guard() string {
	g.status++
	switch matcher := g.matcher(); g.IntN(5) {
	case 0:
		return "basic_auth " + matcher + users
	case 1:
		return "plugin_guard " + matcher + "\n"
	case 2:
		return "forward_auth " + matcher + " GATE {\nuri /\n}\n"
	default:
		return fmt.Sprintf("%s %s %d\n", g.pick("respond", "error"), g.pick("@marked", "@get", "/tenant*", "/api/auth/*", "@write"), 430+g.status)
	}
}

// block returns some directives, which may invoke the named routes.
func (g *siteGenerator) block(depth int, hasProxy bool, named ...string) string {
	var lines []string
	if hasProxy {
		lines = append(lines, g.proxy())
	}
	for range g.IntN(4) {
		switch kind := g.IntN(13); {
		case kind < 4:
			lines = append(lines, g.guard())
		case kind < 6:
			lines = append(lines, g.app(g.matcher(), g.pick("", "", dropsKey)))
		case kind < 7:
			lines = append(lines, g.pick(g.proxy(), g.proxy(), "header Content-Type text/plain\n", "uri strip_prefix /api\n", g.rewrite()))
		case kind < 9 && named != nil:
			lines = append(lines, "invoke "+g.matcher()+" "+g.pick(named...)+"\n")
		case depth > 0 && kind == 12:
			lines = append(lines, "intercept "+g.matcher()+" {\n@refused status 431 432 433\nhandle_response @refused {\n"+
				g.block(0, g.IntN(4) > 0, named...)+"}\n}\n", "respond "+g.pick("@marked", "/content/*")+" refused 431\n")
		case depth > 0:
			opening := g.pick("handle "+g.matcher(), "route "+g.matcher(), "handle_path /api/*")
			lines = append(lines, opening+" {\n"+g.block(depth-1, g.IntN(2) == 0, named...)+"}\n")
		}
	}
	lines = append(lines, g.features()...)
	if g.IntN(4) == 0 {
		lines = append(lines, "CLIENT "+g.pick("", "", g.matcher())+"\n")
	}
	g.Shuffle(len(lines), func(i, j int) { lines[i], lines[j] = lines[j], lines[i] })
	return strings.Join(lines, "")
}

func (g *siteGenerator) orderOptions() (options string) {
	for range g.IntN(3) {
		directive := g.pick("basic_auth", "plugin_guard", "forward_auth", "respond", "error", "handle", "route", "invoke", "uri", "intercept")
		options += "order " + directive + " " + g.pick("before reverse_proxy", "before reverse_proxy", "after reverse_proxy", "after metrics", "first", "last") + "\n"
	}
	if g.IntN(12) == 0 {
		options += "order reverse_proxy " + g.pick("last", "after file_server", "before basic_auth") + "\n"
	}
	return options
}

// generateSite returns the same Caddyfile for the same seed.
func generateSite(seed uint64) generatedSite {
	return (&siteGenerator{Rand: rand.New(rand.NewPCG(seed, 1))}).site()
}

func (g *siteGenerator) site() generatedSite {
	site := generatedMatchers + g.strippedAfterTheEdge() + g.apartFromItsProxies() + g.block(2, g.IntN(4) > 0, "a", "b")
	site += g.pick("", "", "reverse_proxy APP1\n", "invoke "+g.matcher()+" a\n")
	if g.IntN(3) == 0 {
		site += "handle_errors {\n" + g.block(0, g.IntN(2) == 0, "a") + "}\n"
	}
	site += "}\n&(a) {\n" + generatedMatchers + g.pick(g.proxy(), g.block(1, true))
	site += "}\n&(b) {\n" + generatedMatchers + g.pick(g.guard()+g.block(0, false, "a"), "CLIENT \n"+g.pick(basicAuth, "plugin_guard\n", "reverse_proxy APP2\n"))
	if strings.Contains(site, "plugin_guard") {
		site = strings.ReplaceAll(site, "VIA\n", "")
	}
	site = strings.ReplaceAll(site, "VIA", multiline(copiesVia))
	return generatedSite{globals: g.orderOptions(), text: site, options: flagSessions}
}

type generatedSite struct {
	globals, server, text, options string

	asWritten, unjoined bool // see exceptions
}

func (s generatedSite) String() string {
	return s.globals + "\n" + s.server + "\n" + s.options + "\n" + strings.ReplaceAll(s.text, generatedMatchers, "")
}

// form is a way to write the placeholders of a generatedSite.
type form func(s generatedSite) string

var (
	clientLine = regexp.MustCompile(`CLIENT .*\n`)
	proxyStart = regexp.MustCompile(`PROXY (\S*) (\S+) \{\nOPTIONS`)
)

func withReverseProxy(s generatedSite) string {
	return strings.NewReplacer("PROXY", "reverse_proxy", "OPTIONS", "", "EDGE\n", "").Replace(clientLine.ReplaceAllString(s.text, ""))
}

func withShortcut(s generatedSite) string {
	s.text = clientLine.ReplaceAllString(s.text, "")
	return withClientHandler(s)
}

func withClientHandler(s generatedSite) string {
	return strings.NewReplacer("PROXY", "contember_proxy", "OPTIONS", s.options, "CLIENT", "contember_client", "EDGE\n", "").Replace(s.text)
}

func withTwoDirectives(s generatedSite) string {
	s.text = proxyStart.ReplaceAllString(s.text, "contember $1 {\n"+s.options+"}\nreverse_proxy $1 $2 {\n")
	s.text = strings.ReplaceAll(s.text, "EDGE\n", Block(s.options))
	return withClientHandler(s)
}
