package integration

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// The engine answers so after it has made a change, if it cannot write the audit entry.
var internalError = ReplyJSON(`{"errors":[{"message":"Internal server error"}],"data":{"result":null}}`)

func lostReply(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

func TestAKeyCommandSaysWhatAFailedChangeHasLeft(t *testing.T) {
	t.Setenv("CONTEMBER_ADMIN_TOKEN", adminToken)
	withKeys := func(more ...string) http.HandlerFunc {
		return ReplyJSON(strings.Replace(listedKeys, "[", "["+strings.Join(more, ",")+",", 1))
	}
	newKey, anothers := listedKey("key-new", "edge", "2026", `"id":"new"`), listedKey("key-other", "other", "2026", `"id":"other"`)
	disabled := ReplyJSON(strings.Replace(listedKeys, `"enabled":true`, `"enabled":false`, 1)) // key-0
	const create, disable = "create-key --login --description edge", "disable-key key-0"
	for _, c := range []struct {
		command    string
		listedNext http.HandlerFunc
		want       string
	}{
		{create, withKeys(newKey, anothers), `^error: .*was made all the same, and is enabled: key-new \(made 2026[^)]*\)\. .*Disable it with disable-key.*CONTEMBER_ROOT_TOKENS`},
		{create, withKeys(anothers), "^error: .*lists no new key, so run this again"},
		{create, internalError, `^error: .*may have been made.*cannot be asked.*--like unknown.*"edge"`},
		{disable, disabled, "^Disabled the key key-0.*list confirms.*audit log may lack that"},
		{disable, ReplyJSON(listedKeys), "^error: the key key-0 is still enabled, so run disable-key"},
		{disable, lostReply, "^error: the key key-0 may or may not be disabled.*Run disable-key"},
	} {
		for _, failure := range []http.HandlerFunc{internalError, ReplyStatus(504, ""), lostReply} {
			var mutations atomic.Int32
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				r.Body = io.NopCloser(bytes.NewReader(body))
				switch {
				case bytes.Contains(body, []byte("mutation")):
					mutations.Add(1)
					failure(w, r)
				case mutations.Load() > 0:
					c.listedNext(w, r)
				default:
					new(fakeEngine).ServeHTTP(w, r)
				}
			}))
			var out strings.Builder
			if _, err := run(t.Context(), &out, append(strings.Fields(c.command), "--engine", server.URL)...); err != nil {
				fmt.Fprint(&out, "error: ", err)
			}
			server.Close()
			if WantNoSecret(t, out.String()); !regexp.MustCompile(c.want).MatchString(out.String()) || mutations.Load() != 1 {
				t.Errorf("%s: want %s, got after %d mutations: %s", c.command, c.want, mutations.Load(), &out)
			}
		}
	}
}

func TestAHalfMadeKeyThatWasDisabledDespiteAnErrorIsToldAsSuch(t *testing.T) {
	k := startKeyEngine(t, map[string]http.HandlerFunc{
		"addProjectMember": internalError,
		"disableApiKey":    internalError,
		"globalApiKeys":    ReplyJSON(strings.ReplaceAll(listedKeys, `"enabled":true`, `"enabled":false`)),
	})
	if _, err := k.createKey(t.Context(), io.Discard, "--project blog:public"); !strings.HasSuffix(fmt.Sprint(err), "the half-made key key-1 was disabled") {
		t.Errorf("got %v", err)
	}
}
