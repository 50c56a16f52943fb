package integration

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// At full size these take a few minutes:
//
//	go test -race -run TestLoad ./integration -full-load -v
var fullLoad = flag.Bool("full-load", false, "run the load tests at full size")

func loadSize(quick, full int) int {
	if *fullLoad {
		return full
	}
	return quick
}

// loadConfig lets idle upstream connections expire soon. By default they outlive
// a reload by minutes, with or without this handler, and would pass for a leak.
func loadConfig(options string) string {
	return Config("", Block(options)+"reverse_proxy UPSTREAM {\ntransport http {\nkeepalive 100ms\n}\n}")
}

// startLoad runs an edge whose upstream keeps nothing between requests.
func startLoad(t *testing.T, options string, upstream http.HandlerFunc) (*Edge, *http.Client) {
	t.Helper()
	SetLogLevel(t, "ERROR")
	e := NewEdge(t)
	e.Upstream.Config.Handler = upstream
	e.Load(loadConfig(options))
	transport := &http.Transport{MaxIdleConnsPerHost: 64, DialContext: func(ctx context.Context, _, addr string) (net.Conn, error) {
		return DialProxied(ctx, addr, PrivatePeer)
	}}
	t.Cleanup(transport.CloseIdleConnections)
	return e, &http.Client{Transport: transport, Timeout: time.Minute}
}

// identity is one client, with an address and a session of its own.
type identity uint32

func (id identity) ip() string {
	return netip.AddrFrom4([4]byte{11, byte(id >> 16), byte(id >> 8), byte(id)}).String()
}
func (id identity) token() string { return fmt.Sprintf("%040x", uint32(id)) }

// mirror mints the token that a request asks for, and reports what it received.
func mirror(w http.ResponseWriter, r *http.Request) {
	ReplyJSON(fmt.Sprintf(`{"token":%q,"saw":"%s|%s|%s|%s"}`, r.URL.RawQuery, r.Header.Get(headerClientIP),
		r.Header.Get(headerClientUserAgent), r.Header.Get(headerForwardedFor), r.Header.Get(headerAuthorization)))(w, r)
}

func (id identity) call(client *http.Client, addr, token string) (string, error) {
	request, _ := http.NewRequest(http.MethodPost, "http://"+addr+"/tenant?"+id.token(), nil)
	request.Header = http.Header{
		headerForwardedFor: {ForgedIP + ", " + id.ip()}, headerUserAgent: {fmt.Sprint(id)}, headerAuthorization: {"Bearer " + token},
	}
	response, err := client.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

// visit signs in and uses the session. It fails t on any wrong answer, and returns
// the key that the upstream saw, or an error if a connection broke.
func (id identity) visit(t *testing.T, client *http.Client, addr string) (key string, err error) {
	body, err := id.call(client, addr, loginPlaceholder)
	if err != nil {
		return "", err
	}
	sealed := SealedPattern.FindString(body)
	key, ok := strings.CutPrefix(body, fmt.Sprintf(`{"token":%q,"saw":"%s|%d||Bearer `, sealed, id.ip(), id))
	if !ok {
		t.Errorf("%d signed in and got %s", id, body)
	}
	if body, err = id.call(client, addr, sealed); err != nil {
		return "", err
	}
	if want := fmt.Sprintf(`{"token":%q,"saw":"%s|%d|%[2]s|Bearer %[1]s"}`, id.token(), id.ip(), id); body != want {
		t.Errorf("got  %s\nwant %s", body, want)
	}
	return strings.TrimSuffix(key, `"}`), nil
}

// inParallel calls work with each number up to n, until it returns false.
func inParallel(t *testing.T, workers, n int, work func(identity) bool) {
	var next atomic.Uint32
	var group sync.WaitGroup
	for range workers {
		group.Go(func() {
			for id := next.Add(1); int(id) <= n && !t.Failed() && work(identity(id)); id = next.Add(1) {
				continue
			}
		})
	}
	group.Wait()
}

// Each client signs in and uses its session, and none may get another's address or token.
func TestLoadKeepsClientsApart(t *testing.T) {
	e, client := startLoad(t, flagSessions, mirror) // so that each sign-in is followed by a question
	inParallel(t, 32, loadSize(1000, 100_000), func(id identity) bool {
		if key, err := id.visit(t, client, e.Addr); err != nil || key != BackendKey {
			t.Errorf("%d: key %q, %v", id, key, err)
		}
		return true
	})
}

// footprint is what the process holds once its clients have left.
type footprint struct {
	goroutines int
	heap       uint64
}

func measureFootprint(client *http.Client) footprint {
	client.CloseIdleConnections()
	time.Sleep(100 * time.Millisecond)
	Logs.Reset()
	runtime.GC()
	runtime.GC() // empties sync.Pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return footprint{runtime.NumGoroutine(), stats.HeapAlloc}
}

// wantFootprint waits for the goroutines to be back at their old number, and the heap within 1 MiB of its old size.
func wantFootprint(e *Edge, client *http.Client, before footprint) {
	e.T.Helper()
	var after footprint
	defer func() { e.T.Logf("before %+v, after %+v", before, after) }()
	Eventually(e.T, "memory and goroutines to return", func() bool {
		after = measureFootprint(client)
		return after.goroutines <= before.goroutines && after.heap <= before.heap+1<<20
	})
}

// Each reload brings a new key, and is followed by a bad config. Sessions must keep working, no wrong key
// may be sent, and the bad config must change nothing. A reload closes clients' open connections, so a
// request that races it may fail; those are counted, and all others checked.
func TestLoadAcrossReloads(t *testing.T) {
	key := func(generation int64) string { return fmt.Sprintf("key_%d", generation) }
	options := func(generation int64) string { return "api_key " + key(generation) + "\nsession_secret " + SecretA }
	e, client := startLoad(t, options(0), mirror)
	before := measureFootprint(client)

	var loading, loaded, visits, broken atomic.Int64
	var stop atomic.Bool
	var traffic sync.WaitGroup
	defer traffic.Wait()
	defer stop.Store(true)
	traffic.Go(func() {
		inParallel(t, 8, 1_000_000, func(id identity) bool {
			// The config before the loaded one may still be draining.
			oldest := loaded.Load() - 1
			got, err := id.visit(t, client, e.Addr)
			var generation int64
			if err != nil { // Caddy closes the old server's connections.
				broken.Add(1)
			} else if _, err := fmt.Sscanf(got, "key_%d", &generation); err != nil || generation < oldest || generation > loading.Load() {
				t.Errorf("the upstream got %q while %s was loaded", got, key(loaded.Load()))
			} else {
				visits.Add(1)
			}
			return !stop.Load()
		})
	})
	serveSome := func() {
		target := visits.Load() + 50
		Eventually(t, "traffic", func() bool { return visits.Load() >= target || t.Failed() })
	}
	for generation := range int64(loadSize(5, 50)) {
		loading.Store(generation + 1)
		if err := e.TryLoad(loadConfig(options(generation + 1))); err != nil {
			t.Fatal(err)
		}
		loaded.Store(generation + 1)
		serveSome()
		if e.TryLoad(loadConfig("api_key refused\ntrusted_proxies nonsense")) == nil {
			t.Fatal("a bad config was loaded")
		}
		serveSome()
	}
	stop.Store(true)
	traffic.Wait()
	t.Logf("%d visits, %d on connections that a reload closed", visits.Load(), broken.Load())
	if got, err := identity(1).visit(t, client, e.Addr); got != key(loaded.Load()) {
		t.Errorf("in the end the upstream got %q, %v", got, err)
	}
	wantFootprint(e, client, before)
}

// Each reply that the upstream abandons must become a 502 with no token in it.
func TestLoadWithADyingUpstream(t *testing.T) {
	e, client := startLoad(t, WithKey, DieAfter("Content-Length: 1000000\r\n", SignInReply+strings.Repeat(" ", 64<<10)))
	before := measureFootprint(client)
	inParallel(t, 8, loadSize(200, 5000), func(id identity) bool {
		body, err := id.call(client, e.Addr, loginPlaceholder)
		if WantNoSecret(t, body); err != nil || !strings.Contains(body, `"code":502`) {
			t.Errorf("got %.100q, %v", body, err)
		}
		return true
	})
	wantFootprint(e, client, before)
}

func TestHeadersAtTheSizeLimit(t *testing.T) {
	SetLogLevel(t, "ERROR")
	e := NewEdge(t)
	e.Load(Config("max_header_size 1MiB", Proxied(WithKey+"client_ip_header Forwarded")))
	for _, headers := range HugeHeaders(1_000_000) {
		x := e.From(PrivatePeer, headers...)
		x.WantHeader(headerClientIP, PublicPeer)
		x.WantHeader(headerUserAgent, "caddy-contember")
	}
}
