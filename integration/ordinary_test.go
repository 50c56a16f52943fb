package integration

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// startGate runs a service for forward_auth that lets everybody in, and must never get a secret.
func startGate(t *testing.T) string {
	gate := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if seen := fmt.Sprint(r.Header); hasSecret(seen) {
			t.Errorf("the gate got %s", seen)
		}
		_, _ = fmt.Fprint(w, "welcome")
	}))
	t.Cleanup(gate.Close)
	return gate.Listener.Addr().String()
}

const errorPage = "@failed status 5xx; handle_response @failed [ respond sorry 503 ]; "

var largeSignInReply = SignInReply + strings.Repeat(" ", maxReply)

// ordinarySite is the README's site or the two directives, with what operators often add.
type ordinarySite struct {
	text              string
	hasResponseRoutes bool
	hasLeftover       bool
}

// ordinarySites takes the address of a gate.
func ordinarySites(gate string) (sites []ordinarySite) {
	const options = flagSessions + "client_tokens pass\nsession_secret " + SecretA + "\n"
	for _, form := range []string{"contember_proxy UPSTREAM [ " + options + "LINES ]", "contember [ " + options + " ]; reverse_proxy UPSTREAM [ LINES ]"} {
		for _, around := range []string{
			"SITE",
			"forward_auth " + gate + " [ uri / ]; SITE",
			"intercept [ handle_response [ header -Content-*; SITE ] ]; reverse_proxy " + gate + " [ method GET ]",
		} {
			for _, response := range []string{"", errorPage, "@failed status 5xx; replace_status @failed 503; ", "header_down Content-Type text/plain; "} {
				for _, headerUp := range []string{"", leftoverUp} {
					text := strings.Replace(around, "SITE", strings.Replace(form, "LINES", response+headerUp, 1), 1)
					sites = append(sites, ordinarySite{multiline(text), response == errorPage, headerUp != ""})
				}
			}
		}
	}
	return sites
}

// internal/caddychange runs this test on a Caddy with one behaviour switched off, too.
func TestNoRawTokenLeavesAnOrdinarySite(t *testing.T) {
	SetLogLevel(t, "INFO")
	padded := SignInReply + strings.Repeat(" ", 2048)
	replies := map[string]http.HandlerFunc{
		"small":            ReplyJSON(SignInReply),
		"compressible":     ReplyJSON(padded),
		"behind Caddy":     ReplyJSON(SignInReply, caddysVia),
		"cut short":        DieAfter("Content-Length: 1000\r\n", SignInReply[:len(SignInReply)-1]),
		"large":            DieAfter("", largeSignInReply),
		"large, announced": DieAfter("Connection: close\r\nContent-Length: "+strconv.Itoa(len(largeSignInReply))+"\r\n", largeSignInReply),
	}
	e := NewEdge(t)
	e.AnswerQuestionsWith(ReplyJSON(flaggedAnswer))
	gate := startGate(t)
	for _, site := range ordinarySites(gate) {
		e.Load(Config("", site.text))
		credentials := []string{"Authorization: Bearer " + loginPlaceholder}
		if site.hasLeftover {
			credentials = append(credentials, appToken, sealedSession)
		}
		for name, reply := range replies {
			if site.hasResponseRoutes && strings.HasPrefix(name, "large") {
				continue // see TestALargeReplyIsWithheldBesideAnErrorPage
			}
			e.AnswerWith(reply)
			for _, credential := range credentials {
				x := e.Post(signInBody, append([]string{credential}, browserHeaders...)...)
				x.WantHeader(headerAuthorization, backendKey)
				isSealed := x.Status == http.StatusOK && SealedPattern.MatchString(x.Body)
				isWithheld := x.Status == http.StatusBadGateway && name != "small"
				if strings.Contains(x.Body, RawToken) || !isSealed && !isWithheld {
					t.Errorf("%s got %d %.100q for a reply that is %s, from:\n%s", credential, x.Status, x.Body, name, site.text)
				}
			}
		}
	}

	// Less ordinary: the engine's body waits in a buffer while another upstream is asked.
	e.Load(Config("", behindTheEdge("intercept [ handle_response [ forward_auth "+gate+" [ uri /; header_up -Authorization ] ] ]", "")))
	e.SignIn()
}

func TestALargeReplyIsWithheldBesideAnErrorPage(t *testing.T) {
	e := StartSite(t, Shortcut(WithKey+multiline(errorPage)))
	e.AnswerWith(ReplyJSON(largeSignInReply))
	e.From(PublicPeer).WantError(502, "4 MiB")
}

func TestTheEnginesReplyIsToldFromThatOfAGate(t *testing.T) {
	e := startFlagged(t, multiline("forward_auth "+startGate(t)+" [ uri / ]; ")+Shortcut(flagSessions))
	wantVersion(e.From(PublicPeer), "2")
	e.AnswerWith(ReplyStatus(http.StatusUnauthorized, "{}"))
	e.From(PublicPeer)
	if !strings.Contains(Logs.String(), "rejected the backend key") {
		t.Error("the engine's 401 was not seen")
	}
}

func TestTheKeyThatAGateGetsSealsNoReplyToASession(t *testing.T) {
	var asked atomic.Bool
	gate := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		asked.Store(r.Header.Get(headerAuthorization) == backendKey)
	}))
	defer gate.Close()
	e := StartSite(t, afterTheEdge("forward_auth "+gate.Listener.Addr().String()+" [ uri /; "+leftoverUp+" ]; reverse_proxy UPSTREAM"))
	e.AnswerWith(ReplyJSON(SignInReply))
	if e.Post(signInBody, sealedSession).WantBody(SignInReply); !asked.Load() {
		t.Error("the gate did not get the key")
	}
}

func TestAViaDoesNotMakeTheSitesOwnBodyTheEngines(t *testing.T) {
	const page, version = "<p>gone</p>", `{"commit":"` + commitHash + `"}`
	const copied = "handle_response [ copy_response_headers [ include Via ]; respond {query.text} ]"
	for _, c := range []struct{ site, upstreamVia, body string }{
		{Shortcut(WithKey + multiline(copied)), "1.1 Caddy", page},
		{Shortcut(WithKey + multiline(copied)), "1.1 varnish", version},
		{layout("route [ EDGE; header Via `1.1 Caddy`; respond {query.text} ]"), "", version},
	} {
		e := StartSite(t, c.site)
		e.AnswerWith(ReplyJSON("{}", "Via: "+c.upstreamVia))
		e.Send(PublicPeer, "GET /?text="+url.QueryEscape(c.body)).WantBody(c.body)
	}
}

func TestTheQuestionFindsEachKindOfAddress(t *testing.T) {
	e := startFlagged(t, "")
	socket := filepath.Join(Scratch, "engine.sock")
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go func() { _ = e.Upstream.Config.Serve(listener) }()
	_, port, _ := net.SplitHostPort(e.Upstream.Listener.Addr().String())
	for _, address := range []string{"http://UPSTREAM", "tcp4/UPSTREAM", "localhost:" + port, ":" + port, "[::ffff:127.0.0.1]:" + port, "unix/" + socket} {
		t.Log(address)
		e.Load(Config("", "contember_proxy "+address+" {\n"+flagSessions+"}"))
		wantVersion(e.From(PublicPeer), "2")
	}
}
