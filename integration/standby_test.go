package integration

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestTheServersOwnRefusalsGetNoKey(t *testing.T) {
	standby := "handle_errors {\n" + Shortcut(WithKey+"method POST") + "}\n"
	e := StartSite(t, "respond 403\n"+standby)
	wantRefusal(e.From(PublicPeer, "Host: "), http.StatusBadRequest)
	wantRefusal(e.From(PublicPeer, "Host: .."), http.StatusBadRequest)
	wantRefusal(e.Send(PublicPeer, strings.Repeat("A", 33)+" /tenant"), http.StatusMethodNotAllowed)

	e.Load(Config("", "error 400\n"+standby))
	e.From(PublicPeer).WantHeader(headerAuthorization, backendKey)

	// This is how Caddy keeps a client from using another host's handshake to dodge a client certificate.
	e, config := startTLSSite(t, "servers {\nstrict_sni_host on\n}\n", Shortcut(WithKey)+standby)
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: config}}
	wantRefusal(e.Do(client, "POST", "https://"+e.Addr+"/tenant"), http.StatusMisdirectedRequest)
}

func TestAGuardsErrorThatReachesAKeyedEdgeIsNamed(t *testing.T) {
	const auth, gate, edge = "basic_auth [ u $2a$04$x ]; ", "forward_auth app:1 [ uri / ]; ", "contember_proxy e:1 KEY; "
	const standby = " [ contember_proxy f:1 KEY ]"
	for site, guard := range map[string]string{
		auth + edge + "handle_errors" + standby:                                                         "authentication",
		auth + edge + "handle_errors 4xx 502" + standby:                                                 "authentication",
		auth + "reverse_proxy e:1; handle_errors" + standby:                                             "authentication",
		auth + edge + "handle_errors [ invoke a ] ]; &(a) [ EDGE; reverse_proxy f:1":                    "authentication",
		gate + edge + "handle_errors 502" + standby:                                                     "forward_auth app:1",
		auth + gate + edge + "handle_errors 5xx" + standby:                                              "forward_auth app:1",
		auth + gate + edge + "handle_errors [ " + auth + "contember_proxy f:1 KEY ]":                    "forward_auth app:1",
		"error /export* closed; " + edge + "handle_errors 5xx" + standby:                                "status 500",
		"route [ plugin_guard; " + edge + "header A b ]; handle_errors 502" + standby:                   "plugin_guard",
		"error /a/* 403; " + edge + "handle_errors [ contember_proxy /a/b/tenant* f:1 KEY ]":            "status 403",
		edge + "handle_errors" + standby:                                                                "",
		"respond /export* 403; " + edge + "handle_errors" + standby:                                     "",
		auth + edge + "handle_errors 502 503 504" + standby:                                             "",
		auth + edge + "handle_errors [ @down `{err.status_code} == 502`; handle @down" + standby + " ]": "",
		auth + edge + "handle_errors [ " + auth + "contember_proxy f:1 KEY ]":                           "",
		auth + edge + "handle_errors [ respond {err.status_code} ]":                                     "",
		"error /a/* 403; " + edge + "handle_errors [ contember_proxy /tenant* f:1 KEY ]":                "",
	} {
		eachServerShape(t, site, func(t *testing.T) {
			if guard == "" {
				wantWarning(t)
			} else {
				wantWarning(t, guard, "skip that guard", standbyLines(t))
			}
		})
	}
}

// standbyLines are those of the manual's recipe that are for reverse_proxy, as a warning lists them.
func standbyLines(t *testing.T) string {
	lines := strings.Split(manualsBlock(t, "configuration.md", "## A standby engine"), "\n\t")
	return strings.TrimSuffix(strings.Join(lines[2:], ", "), "\n}\n") + "."
}

// manualsStandby has a primary engine, and e's upstream as the standby, which does not record the health checks.
func manualsStandby(t *testing.T, e *Edge, primary string) string {
	routes := http.NewServeMux()
	routes.Handle("/", e.Upstream.Config.Handler)
	routes.Handle("/health", ReplyJSON("{}"))
	standby := httptest.NewServer(routes)
	t.Cleanup(standby.Close)
	t.Cleanup(func() { e.Load(Config("", "")) }) // which ends the checks
	return strings.NewReplacer("engine:4000", primary, "standby:4000", standby.Listener.Addr().String(), "api_key {file.contember.key}", flagSessions).
		Replace(manualsBlock(t, "configuration.md", "## A standby engine"))
}

func TestTheManualsStandbyRepeatsNoRequestThatAnEngineHasGot(t *testing.T) {
	var got atomic.Int32
	primary := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close")
		if r.URL.Path != "/health" {
			got.Add(1)
			panic(http.ErrAbortHandler)
		}
	}))
	defer primary.Close()
	e := NewEdge(t)
	e.Load(Config("", manualsStandby(t, e, primary.Listener.Addr().String())))
	for _, request := range []string{"POST /tenant", "GET /tenant?query=mutation"} {
		if x := e.Send(PublicPeer, request); x.Status != http.StatusBadGateway || got.Swap(0) != 1 {
			t.Errorf("%s got %d, or was repeated", request, x.Status)
		}
	}
}

func TestTheManualsStandbyKeepsEveryGuard(t *testing.T) {
	e := startEcho(t, "")
	block := manualsStandby(t, e, DeadAddr)
	e.Load(Config("", basicAuth+block))
	wantRefusal(e.Post(signInBody), http.StatusUnauthorized)
	for range 2 { // the first finds the engine down
		x := e.Post(signInBody, password)
		x.WantHeader(headerAuthorization, backendKey)
		x.WantBody(flaggedBody)
	}
	e.Load(Config("", "forward_auth "+DeadAddr+" {\nuri /\n}\n"+block))
	wantRefusal(e.Post(signInBody), http.StatusBadGateway)
	wantWarning(t)
}
