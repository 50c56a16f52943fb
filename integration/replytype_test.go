package integration

import (
	"bufio"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// behindTheEdge runs directives between contember and the engine's proxy, which has options.
func behindTheEdge(directives, options string) string {
	return layout("route [ EDGE; " + directives + "; reverse_proxy UPSTREAM [ " + options + " ] ]")
}

func TestNoEditOfTheHeadersHidesAToken(t *testing.T) {
	const plain = "header_down Content-Type text/plain"
	gate := "forward_auth " + StartApp(t) + " [ uri /; header_up -Authorization ]" // which answers text/plain
	for _, site := range []string{
		Shortcut(WithKey + plain),
		Shortcut(WithKey + "header_down Content-Type json html"),
		Shortcut(WithKey + "header_down -*"),
		Shortcut(WithKey + plain + "\nflush_interval -1"),
		layout(gate+"; ") + Shortcut(WithKey+plain),
		"plugin_routes {\n" + Shortcut(WithKey+plain) + "}",
		behindTheEdge("header >Content-Type text/event-stream", ""),
		behindTheEdge("intercept [ handle_response [ header Content-Type text/html ] ]", ""),
		behindTheEdge("intercept [ handle_response [ "+gate+"; header Content-Type text/html ] ]", ""),
		behindTheEdge("", "handle_response [ header >Content-Type text/html; copy_response ]"),
		behindTheEdge("", plain+"; handle_response [ copy_response ]"),
	} {
		t.Log(site)
		e := StartSite(t, site)
		for _, sent := range []string{"application/json; charset=utf-8", ""} {
			e.AnswerWith(ReplyJSON("\n "+SignInReply, "Content-Type: "+sent))
			e.From(PublicPeer).WantSealed("\n " + SignInReply)
			e.AnswerWith(ReplyJSON(SignInReply[:len(SignInReply)-1], "Content-Type: "+sent))
			e.From(PublicPeer).WantError(502, "not valid JSON")
		}
	}

	e := StartSite(t, Shortcut(WithKey+plain))
	e.AnswerWith(ReplyJSON("x" + SignInReply))
	e.From(PublicPeer).WantError(502, "not valid JSON")
	e.AnswerWith(ReplyJSON(gzipped(SignInReply), "Content-Encoding: gzip"))
	e.From(PublicPeer).WantSealed(SignInReply)
	for _, edits := range []string{"header_down -Content-*", plain + "; header_down Content-Encoding identity"} {
		for _, route := range []string{"", "; handle_response [ copy_response ]"} {
			e.Load(Config("", behindTheEdge("", edits+route)))
			e.From(PublicPeer).WantError(502, "not valid JSON")
		}
	}
}

func TestWhatIsNotTheEnginesJSONStillPasses(t *testing.T) {
	large, text := "<p>"+strings.Repeat(" ", maxReply), `["`+RawToken+`"] is in a text file`
	root := filepath.Dir(WriteFile(t, filepath.Join(t.TempDir(), "large.html"), large))
	WriteFile(t, filepath.Join(root, "notes.txt"), text)
	for site, want := range map[string]string{
		behindTheEdge("", "handle_response [ respond `closed today` 503 ]"):                                      "closed today",
		behindTheEdge("", "handle_response [ rewrite * /large.html; file_server [ root "+root+" ] ]"):            large,
		behindTheEdge("", "handle_response [ reverse_proxy "+StartApp(t)+" [ header_up -Authorization ] ]"):      "app got []",
		layout("forward_auth UPSTREAM [ uri / ]; rewrite * /notes.txt; EDGE; file_server [ root " + root + " ]"): text,
	} {
		t.Log(site)
		e := StartSite(t, site)
		e.AnswerWith(ReplyJSON(SignInReply))
		e.Send(PublicPeer, "GET /page").WantBody(want)
	}
}

func TestAnotherAppsStreamIsNotHeld(t *testing.T) {
	for _, options := range []string{"", "header_down Content-Type text/plain", "handle_response [ copy_response ]"} {
		for contentType, line := range map[string]string{"application/x-ndjson": SignInReply + "\n", "text/event-stream": "data: 1\n", "": "started\n"} {
			e := StartSite(t, behindTheEdge("", options))
			e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
				ReplyJSON(line, "Content-Type: "+contentType)(w, r)
				_ = http.NewResponseController(w).Flush()
				<-r.Context().Done() // so the line can arrive only if it is not held
			})
			conn := DialAs(t, e.Addr, PublicPeer)
			_, _ = io.WriteString(conn, "GET /events HTTP/1.1\r\nHost: a\r\n\r\n")
			response, err := http.ReadResponse(bufio.NewReader(conn), nil)
			if err != nil {
				t.Fatal(err)
			}
			if got, err := bufio.NewReader(response.Body).ReadString('\n'); got != line {
				t.Errorf("%s with %q: got %q (%v)", contentType, options, got, err)
			}
			conn.Close()
			response.Body.Close()
		}
	}
}
