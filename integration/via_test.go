package integration

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

const (
	// An upstream behind another Caddy sends the very line that our proxy adds when it copies a body.
	caddysVia  = "Via: 1.1 Caddy"
	copiesVia  = "copy_response_headers [ exclude Content-Length Content-Type Content-Encoding ]"
	viaRepeats = 8 // that directive copies in a random order, and the edge misses a Via that comes last
)

// gateWithVia asks a gate, and passes on its headers.
func gateWithVia(address string) string {
	return "reverse_proxy " + address + " [ method GET; rewrite /auth; header_up -Authorization; @ok status 2xx; handle_response @ok [ " + copiesVia + " ] ]"
}

func TestAGatesViaLeavesContentWhole(t *testing.T) {
	SetLogLevel(t, "INFO")
	server := httptest.NewServer(ReplyJSON("{}", caddysVia, "X-User: alice"))
	defer server.Close()
	address := server.Listener.Addr().String()
	gate, edge := gateWithVia(address), "contember [ "+flagSessions+" ]; "
	for _, site := range []string{
		"route [ " + edge + gate + "; reverse_proxy UPSTREAM ]",
		"route [ " + edge + gate + "; " + gate + "; reverse_proxy UPSTREAM [ " + errorPage + " ] ]",
		"route [ " + edge + strings.Replace(gate, copiesVia, "header +Via {rp.header.Via}; header A b", 1) + "; reverse_proxy UPSTREAM ]",
		"route [ " + edge + "plugin_buffer; " + gate + "; reverse_proxy UPSTREAM ]",
		"route [ " + edge + "intercept [ " + errorPage + " ]; " + gate + "; reverse_proxy UPSTREAM ]",
		"intercept [ handle_response [ route [ header -Content-*; " + edge + gate + "; reverse_proxy UPSTREAM ] ] ]; reverse_proxy " + address + " [ method GET ]",
	} {
		t.Log(site)
		e := startFlagged(t, multiline(site))
		for range viaRepeats {
			e.AnswerWith(ReplyJSON(SignInReply, caddysVia))
			wantVersion(e.Post(signInBody), "2")
			for _, content := range []string{contentReply, contentReply + padding} {
				e.AnswerWith(ReplyJSON(content, caddysVia))
				e.PostTo("/content/a/b", "{}").WantBody(content)
			}
		}
	}
}

func TestTheEnginesViaLeavesAnErrorPageWhole(t *testing.T) {
	const page, version = "<p>sorry</p>", `{"commit":"` + commitHash + `"}`
	const brotli = "\x8b\x05\x80" + page + "\x03"
	root := t.TempDir()
	for name, content := range map[string]string{"page.html": page, "page.html.gz": gzipped(page), "page.html.br": brotli, "version.json": version} {
		WriteFile(t, filepath.Join(root, name), content)
	}
	plain := ReplyStatus(http.StatusInternalServerError, "{}", caddysVia)
	compressed := ReplyStatus(http.StatusInternalServerError, gzipped("{}"), caddysVia, "Content-Encoding: gzip")
	for _, c := range []struct {
		route  string
		engine http.HandlerFunc
		want   string
	}{
		{"rewrite * /page.html; file_server [ precompressed gzip ]", plain, gzipped(page)},
		{"rewrite * /page.html; file_server [ precompressed gzip; status 500 ]", plain, gzipped(page)},
		{"rewrite * /page.html; file_server [ precompressed br; status 500 ]", plain, brotli},
		{"rewrite * /page.html; file_server [ precompressed gzip ]", compressed, gzipped(page)},
		{"rewrite * /version.json; file_server", plain, version},
		{"respond " + page + " 500", compressed, page},
	} {
		t.Log(c.route)
		routes := "@failed status 5xx; handle_response @failed [ method GET; root * " + root + "; " + copiesVia + "; " + c.route + " ]"
		e := StartSite(t, Shortcut(WithKey+multiline(routes)))
		e.AnswerWith(c.engine)
		for range viaRepeats {
			e.Post(signInBody, BrowserEncodings).WantBody(c.want)
		}
		e.AnswerWith(ReplyJSON(SignInReply, caddysVia))
		e.Post(signInBody, BrowserEncodings).WantSealed(SignInReply)
	}
}

// The other side of the two tests above: a Via that may be another Caddy's can be the only sign of a copy.
func TestAViaAloneKeepsATokenFromLeaving(t *testing.T) {
	const askContent = "reverse_proxy UPSTREAM [ method GET; rewrite /content/a/b; handle_response [ header A b ] ]"
	const compresses = "request_header Accept-Encoding gzip"
	for _, site := range []string{
		Shortcut(WithKey + multiline(errorPage)),
		Shortcut(WithKey + multiline(errorPage+"header_down -Via")),
		behindTheEdge("", "handle_response [ "+copiesVia+"; copy_response ]"),
		behindTheEdge("", errorPage+"header_up Accept-Encoding gzip"),
		behindTheEdge(compresses+"; encode gzip", errorPage+"header_up Accept-Encoding identity"),
		behindTheEdge("intercept [ handle_response [ "+askContent+" ] ]", errorPage),
		behindTheEdge("plugin_buffer; @again header Again 1; reverse_proxy @again UPSTREAM [ rewrite /content/a/b ]", ""),
	} {
		t.Log(site)
		e := StartSite(t, "hide_duration\nheader >X-Duration [{rp.upstream.duration}]\n"+site)
		reply := SignInReply + strings.Repeat(" ", 2048) // which the engine compresses
		e.AnswerWith(ReplyJSON(reply, caddysVia))
		x := e.From(PublicPeer, "Ask-Twice: 1")
		if x.WantSealed(reply); strings.Contains(x.Header.Get("X-Duration"), "s]") {
			t.Errorf("the duration was not hidden: %v", x.Header)
		}
	}
}

// With no duration, a Via vouches only for what starts like the engine's JSON. A proxy with no response route needs neither sign.
func TestTheReplyOfADirectProxyIsSearchedHoweverItStarts(t *testing.T) {
	e := StartSite(t, "hide_duration\n"+Shortcut(WithKey))
	const list = `[1,"` + RawToken + `"]`
	e.AnswerWith(ReplyJSON(list))
	e.From(PublicPeer).WantSealed(list)
	e.AnswerWith(ReplyJSON("\ufeff" + SignInReply))
	e.From(PublicPeer).WantError(502, "not valid JSON")
	e.AnswerWith(ReplyJSON(list))
	e.PostTo("/content/a/b", "{}").WantBody(list)
}
