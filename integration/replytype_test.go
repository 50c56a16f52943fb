package integration

import (
	"bufio"
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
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

		// Another reply, or another request, would get a body of the site's own.
		behindTheEdge("", plain+"; @a status 404; handle_response @a [ respond gone ]"),
		behindTheEdge("", plain+"; @a header Content-Type text/*; handle_response @a [ respond gone ]"),
		behindTheEdge("", plain+"; @a status 200; replace_status @a 201; handle_response [ respond gone ]"),
		behindTheEdge("", plain+"; handle_response [ route [ respond /a gone; copy_response ] ]"),
		behindTheEdge("", plain+"; handle_response [ handle /a [ respond gone ]; handle [ copy_response ] ]"),
		behindTheEdge("", plain+"; handle_response [ route [ respond 103; copy_response ] ]"),
		behindTheEdge("", plain+"; handle_response [ route [ method GET; file_server [ pass_thru ]; copy_response ] ]"),
		behindTheEdge("", plain+"; handle_response [ plugin_routes [ copy_response ]; respond gone ]"),
		behindTheEdge("", plain+"; handle_response [ invoke a; respond gone ]") + layout(" ]; &(a) [ copy_response"),
		layout("route [ EDGE; reverse_proxy UPSTREAM [ " + plain + "; handle_response [ respond /a gone ] ]; copy_response ]"),
		layout("route [ EDGE; reverse_proxy /a UPSTREAM [ handle_response [ respond gone ] ]; reverse_proxy UPSTREAM [ " + plain + " ] ]"),
		behindTheEdge("", "handle_response [ reverse_proxy UPSTREAM [ "+plain+" ]; respond /a gone ]"),
		behindTheEdge("intercept [ handle_response [ respond 503 ] ]", plain),
		behindTheEdge("plugin_buffer", plain+"; @a status 404; handle_response @a [ file_server ]"),
		behindTheEdge("", "response_buffers unlimited; handle_response [ route [ respond /a gone; copy_response ] ]"),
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
	e.Load(Config("", behindTheEdge("", plain+"; @a status 404; handle_response @a [ respond gone ]; handle_response [ copy_response ]")))
	e.From(PublicPeer).WantError(502, "not valid JSON")
	e.AnswerWith(ReplyJSON(gzipped(SignInReply), "Content-Encoding: gzip"))
	e.From(PublicPeer).WantSealed(SignInReply)
	for _, edits := range []string{"header_down -Content-*", plain + "; header_down Content-Encoding identity"} {
		for _, route := range []string{"", "; handle_response [ copy_response ]", "; handle_response [ route [ respond /a gone; copy_response ] ]"} {
			e.Load(Config("", behindTheEdge("", edits+route)))
			e.From(PublicPeer).WantError(502, "not valid JSON")
		}
	}
}

// Such a plugin may be a cache, or a proxy of its own.
// Behind an intercept that runs, the body's start must tell its type. That of a compressed one does not.
func TestAReplyWhoseEncodingIsHiddenIsWithheld(t *testing.T) {
	e := StartSite(t, behindTheEdge("intercept [ handle_response [ header A b ] ]", "header_down -Content-Encoding"))
	e.AnswerWith(ReplyJSON(gzipped(SignInReply), "Content-Encoding: gzip"))
	e.From(PublicPeer).WantError(502, "not valid JSON")
	e.PostTo("/content/a/b", "{}", BrowserEncodings).WantBody(gzipped(SignInReply))
}

func TestAPluginThatAnswersAfterAGateIsSealed(t *testing.T) {
	gate := "forward_auth " + StartApp(t) + " [ uri /; header_up -Authorization ]"
	e := StartSite(t, layout("route [ EDGE; "+gate+"; plugin_routes [ respond `"+SignInReply+"` ] ]"))
	e.From(PublicPeer).WantSealed(SignInReply)
}

func TestAHeaderThatIsSentTwiceHidesNoToken(t *testing.T) {
	for _, matcher := range []string{"@a header X-Kind page; handle_response @a [ copy_response ]; handle_response", "@a header X-Kind page,data; handle_response @a"} {
		e := StartSite(t, behindTheEdge("", matcher+" [ respond gone ]"))
		e.AnswerWith(func(w http.ResponseWriter, r *http.Request) {
			w.Header()["X-Kind"] = []string{"page", "data"}
			ReplyJSON(SignInReply)(w, r)
		})
		e.From(PublicPeer).WantSealed(SignInReply)
	}
}

// Unless its routes write some bytes, an intercept sends the upstream's body.
func TestAFileThatIsNotSentHidesNoToken(t *testing.T) {
	root := filepath.Dir(WriteFile(t, filepath.Join(t.TempDir(), "empty.txt"), ""))
	WriteFile(t, filepath.Join(root, "page.txt"), "a page")
	e := StartSite(t, behindTheEdge("intercept [ handle_response [ header -Content-*; file_server [ root "+root+" ] ] ]", ""))
	e.AnswerWith(ReplyJSON(SignInReply))
	e.Send(PublicPeer, "GET /page.txt").WantBody("a page")
	e.Send(PublicPeer, "GET /empty.txt").WantSealed(SignInReply)
	e.Send(PublicPeer, "GET /page.txt", `If-Match: "another"`).WantSealed(SignInReply)
}

// ownBodies start as JSON may, and some are JSON with what looks like a token.
var ownBodies = map[string]string{
	"app.js":       `"use strict";` + "\nstart()\n",
	"style.css":    "[hidden] { display: none }\n",
	"missing.txt":  "[404] no such page",
	"commit.txt":   `"` + commitHash + `"`,
	"version.json": `{"commit":"` + commitHash + `"}`,
	"events.txt":   strings.Repeat(`{"event":1}`+"\n", 2),
	"export.csv":   strings.Repeat(`"a","b"`+"\n", maxReply/8+1),
	"large.json":   "[" + strings.Repeat(`"a",`, maxReply/4) + "1]",
}

const commitHash = "9999999999999999999999999999999999999999"

// writeOwnBodies returns a folder with a file for each.
func writeOwnBodies(t *testing.T) string {
	dir := t.TempDir()
	for name, content := range ownBodies {
		WriteFile(t, filepath.Join(dir, name), content)
	}
	return dir
}

func TestAFileInTheEnginesPlacePassesAsItIs(t *testing.T) {
	const missing = "@missing status 404; handle_response @missing "
	root := "root " + writeOwnBodies(t) + "\n"
	for _, site := range []string{
		Shortcut(WithKey + multiline(missing+"[ file_server ]")),
		Shortcut(WithKey + multiline(missing+"[ copy_response_headers [ include Content-Type ]; file_server ]; handle_response [ copy_response ]")),
		Shortcut(WithKey + multiline("handle_response [ route [ file_server [ pass_thru ]; copy_response ] ]")),
		Shortcut(WithKey+multiline(missing+"[ header A b ]")) + "file_server",
		Shortcut(WithKey + multiline(missing+"[ route [ file_server /tenant; file_server /*.* [ status 404 ]; copy_response ] ]")),
		layout("EDGE; reverse_proxy /tenant UPSTREAM; file_server"),
		"intercept {\nhandle_response {\nheader -Content-*\n" + Shortcut(WithKey+multiline(missing+"[ file_server [ status 404 ] ]")) + "}\n}\nreverse_proxy " + StartApp(t),
		"plugin_routes {\n" + Shortcut(WithKey+multiline(missing+"[ file_server ]")) + "}",
		behindTheEdge("timeouts [ write_timeout 1m ]", missing+"[ handle /tenant [ copy_response ]; handle [ file_server ] ]"),
		behindTheEdge("intercept [ "+missing+"[ file_server ] ]", ""),
	} {
		t.Log(site)
		e := StartSite(t, root+site)
		e.AnswerWith(ReplyStatus(http.StatusNotFound, `{"errors":[]}`))
		for name, want := range ownBodies {
			e.Send(PublicPeer, "GET /"+name).WantBody(want)
		}
		e.SignIn()
	}
}

func TestATextInTheEnginesPlacePassesAsItIs(t *testing.T) {
	const missing, text = "@missing status 404; handle_response @missing ", "respond {query.text} 404"
	app := "reverse_proxy " + StartApp(t) + " [ header_up -Authorization ]"
	for site, isCertain := range map[string]bool{
		Shortcut(WithKey + multiline(missing+"[ "+text+" ]")):                                                                true,
		Shortcut(WithKey + multiline(missing+"[ templates; header Content-Type text/plain; "+text+" ]")):                     true,
		Shortcut(WithKey + multiline(missing+"[ "+text+" ]; handle_response [ copy_response ]")):                             true,
		Shortcut(WithKey + multiline(missing+"[ respond {query.text} 206 ]; @a status 410; handle_response @a [ "+app+" ]")): true,
		Shortcut(WithKey + multiline("@a [ status 4xx; header content-type *json ]; handle_response @a [ "+text+" ]")):       true,
		Shortcut(WithKey+multiline(missing+"[ invoke a ]")) + multiline(" ]; &(a) [ "+text):                                  true,
		multiline("route [ contember_proxy UPSTREAM [ " + WithKey + missing + "[ header A b ] ]; " + text + " ]"):            true,
		Shortcut(WithKey + multiline(missing+"[ route /a [ copy_response ]; "+text+" ]")):                                    true,

		// Here nothing but its start tells the text from the engine's body.
		"plugin_routes {\n" + Shortcut(WithKey+multiline(missing+"[ "+text+" ]")) + "}":    false,
		behindTheEdge("intercept [ "+missing+"[ header -Content-Length; "+text+" ] ]", ""): false,
	} {
		t.Log(site)
		e := StartSite(t, site)
		e.AnswerWith(ReplyStatus(http.StatusNotFound, `{"errors":[]}`))
		for _, want := range ownBodies {
			if len(want) < 100 && (isCertain || want[0] != '{') {
				e.Send(PublicPeer, "GET /?text="+url.QueryEscape(want)).WantBody(want)
			}
		}
		e.SignIn()
	}
}

// addErrorRoute gives each subroute that holds no edge an error route with a handler. Only JSON can do that.
func addErrorRoute(handler string) (edit func(config any)) {
	return func(config any) {
		switch config := config.(type) {
		case []any:
			for _, item := range config {
				edit(item)
			}
		case map[string]any:
			for _, value := range config {
				edit(value)
			}
			if written, _ := json.Marshal(config); config["handler"] == "subroute" && !bytes.Contains(written, []byte("api_key")) {
				config["errors"] = json.RawMessage(`{"routes":[{"handle":[` + handler + `]}]}`)
			}
		}
	}
}

func TestASubroutesErrorPagePassesAsItIs(t *testing.T) {
	text := ownBodies["missing.txt"]
	e := NewEdge(t)
	e.EditJSON = addErrorRoute(`{"handler":"static_response","body":"` + text + `"}`)
	e.Load(Config("", layout("route [ EDGE; route [ reverse_proxy UPSTREAM [ @a status 404; handle_response @a [ reverse_proxy "+DeadAddr+" ] ] ] ]")))
	e.AnswerWith(ReplyStatus(http.StatusNotFound, `{"errors":[]}`))
	e.From(PublicPeer).WantBody(text)
	e.SignIn()
}

func TestWhatIsNotTheEnginesJSONStillPasses(t *testing.T) {
	text := `["` + RawToken + `"] is in a text file`
	root := filepath.Dir(WriteFile(t, filepath.Join(t.TempDir(), "notes.txt"), text))
	for site, want := range map[string]string{
		behindTheEdge("", "handle_response [ reverse_proxy "+StartApp(t)+" [ header_up -Authorization ] ]"):      "app got []",
		layout("forward_auth UPSTREAM [ uri / ]; rewrite * /notes.txt; EDGE; file_server [ root " + root + " ]"): text,
	} {
		t.Log(site)
		e := StartSite(t, site)
		e.AnswerWith(ReplyJSON(SignInReply))
		e.Send(PublicPeer, "GET /page").WantBody(want)
	}

	e := StartSite(t, Shortcut(WithKey+"header_down Content-Type text/javascript"))
	e.AnswerWith(ReplyJSON(ownBodies["app.js"], "Content-Type: "))
	e.Send(PublicPeer, "GET /app.js").WantBody(ownBodies["app.js"])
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
