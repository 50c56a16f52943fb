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

// tooLate answers only once the command has stopped waiting.
func tooLate(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// The two commands whose change fails.
const createEdge, disableOld = "create-key --login --description edge", "disable-key key-0"

// failedChange has an engine's answers to the listings before a mutation, to that, and to the listings after it.
type failedChange struct{ before, mutation, after http.HandlerFunc }

// wantOutput runs a command, which must send its mutation so many times.
func (c failedChange) wantOutput(t *testing.T, command string, times int32, pattern string) {
	t.Helper()
	t.Setenv("CONTEMBER_ADMIN_TOKEN", adminToken)
	var mutations atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		switch {
		case bytes.Contains(body, []byte("mutation")):
			mutations.Add(1)
			c.mutation(w, r)
		case mutations.Load() > 0:
			c.after(w, r)
		case bytes.Contains(body, []byte("globalApiKeys")):
			c.before(w, r)
		default:
			new(fakeEngine).ServeHTTP(w, r)
		}
	}))
	defer server.Close()
	var out strings.Builder
	if _, err := run(t.Context(), &out, append(strings.Fields(command), "--engine", server.URL)...); err != nil {
		fmt.Fprint(&out, "error: ", err)
	}
	if WantNoSecret(t, out.String()); !regexp.MustCompile(pattern).MatchString(out.String()) || mutations.Load() != times {
		t.Errorf("%s: want %s, got after %d mutations: %s", command, pattern, mutations.Load(), &out)
	}
}

func withKeys(more ...string) http.HandlerFunc {
	return ReplyJSON(strings.Replace(listedKeys, "[", "["+strings.Join(more, ",")+",", 1))
}

var (
	unchanged   = ReplyJSON(listedKeys)
	oldDisabled = ReplyJSON(strings.Replace(listedKeys, `"enabled":true`, `"enabled":false`, 1)) // key-0
	newKey      = listedKey("key-new", "edge", "2026", `"id":"new"`)
	anothersKey = listedKey("key-other", "other", "2026", `"id":"other"`)
)

func TestAKeyCommandSaysWhatAFailedChangeHasLeft(t *testing.T) {
	for _, c := range []struct {
		command    string
		listedNext http.HandlerFunc
		want       string
	}{
		{createEdge, withKeys(newKey, anothersKey), `^error: .*was made all the same, and is enabled: key-new \(made 2026[^)]*\)\. .*Disable it with disable-key.*CONTEMBER_ROOT_TOKENS`},
		{createEdge, internalError, `^error: .*may have been made.*cannot be asked.*--like unknown.*"edge"`},
		{disableOld, oldDisabled, "^Disabled the key key-0.*list confirms.*audit log may lack that"},
		{disableOld, lostReply, "^error: the key key-0 may or may not be disabled.*Run disable-key"},
	} {
		for _, failure := range []http.HandlerFunc{internalError, ReplyStatus(504, ""), lostReply} {
			failedChange{unchanged, failure, c.listedNext}.wantOutput(t, c.command, 1, c.want)
		}
	}
}

func TestAnUnchangedListIsFinalOnlyOnceTheEngineHasAnswered(t *testing.T) {
	others := withKeys(anothersKey, strings.Replace(newKey, `"enabled":true`, `"enabled":false`, 1))
	for _, failure := range []http.HandlerFunc{internalError, ReplyStatus(500, `{"errors":[{"message":"Internal server error"}]}`)} {
		failedChange{unchanged, failure, others}.wantOutput(t, createEdge, 1, "^error: .*lists no new key, so run this again")
		failedChange{unchanged, failure, others}.wantOutput(t, disableOld, 1, "^error: the key key-0 is still enabled, so run disable-key")
	}
	inEnginesFormat := ReplyStatus(502, `{"errors":[{"message":"The engine is unavailable"}]}`)
	for flags, failures := range map[string][]http.HandlerFunc{"": {ReplyStatus(504, ""), inEnginesFormat, lostReply}, "--timeout 2s": {tooLate}} {
		for _, failure := range failures {
			failedChange{unchanged, failure, others}.wantOutput(t, createEdge+" "+flags, 1, "^error: .*no new key yet, but the change may still take effect.*--like unknown")
			failedChange{unchanged, failure, others}.wantOutput(t, disableOld+" "+flags, 1, "^error: the key key-0 is listed as enabled, but the change may still take effect")
		}
	}
}

// Whatever the list shows after a refusal is another's doing.
func TestARefusedChangeHasLeftNothing(t *testing.T) {
	for _, refusal := range []http.HandlerFunc{
		ReplyJSON(`{"data":{"result":{"ok":false,"error":{"developerMessage":"no"}}}}`),
		ReplyStatus(403, `{"errors":[{"message":"You are not allowed"}]}`),
	} {
		failedChange{unchanged, refusal, withKeys(newKey)}.wantOutput(t, createEdge, 1, "^error: the engine refuses: (no|You are .* own URL)$")
		failedChange{unchanged, refusal, oldDisabled}.wantOutput(t, disableOld, 1, "^error: the key key-0 is still enabled")
	}
}

func TestCreateKeyCallsNoKeyNewWithoutAListFromBefore(t *testing.T) {
	hidden := ReplyJSON(`{"data":{"globalApiKeys":[]}}`) // as from a project_admin, who may make a key
	for _, before := range []http.HandlerFunc{ReplyStatus(403, `{"errors":[{"message":"You are not allowed"}]}`), ReplyStatus(404, ""), hidden} {
		for _, after := range []http.HandlerFunc{unchanged, before} {
			failedChange{before, internalError, after}.wantOutput(t, createEdge, 1, `^error: .*may have been made.*cannot be told from those in use.*"edge" was made at about 2`)
		}
		failedChange{before, ReplyJSON(madeKey), nil}.wantOutput(t, createEdge+" --output "+t.TempDir()+"/key", 1, "^$")
	}
}

func TestCreateKeyMakesNoKeyIfTheEngineFailsToListItsKeys(t *testing.T) {
	for _, before := range []http.HandlerFunc{internalError, ReplyStatus(502, ""), lostReply} {
		failedChange{before, ReplyJSON(madeKey), unchanged}.wantOutput(t, createEdge, 0, "^error: ")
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
