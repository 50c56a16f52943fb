package flagging

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
)

func TestABodyThatBreaksStillBreaks(t *testing.T) {
	const body = `{"query":"mutation { signIn }"}`
	// This reader fails once, as net/http's does when a body is cut short.
	r := httptest.NewRequest(http.MethodPost, "/tenant", iotest.TimeoutReader(strings.NewReader(body)))
	r.Header.Set("Content-Type", "application/json")
	Request(r)
	if got, err := io.ReadAll(r.Body); string(got) != body || !errors.Is(err, iotest.ErrTimeout) {
		t.Errorf("read %q, %v", got, err)
	}
}

// FuzzJSON checks that only the query and its variables change.
func FuzzJSON(f *testing.F) {
	f.Add([]byte(`{"Query":1,"query":"{a}","query":"mutation { signIn }","variables":null,"extensions":{"n":1e400}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		flagged, ok := flagJSON(body)
		if !ok {
			return
		}
		var before, after object
		if err := errors.Join(json.Unmarshal(body, &before), json.Unmarshal(flagged, &after)); err != nil {
			t.Fatalf("%q became %q: %v", body, flagged, err)
		}
		for _, request := range []object{before, after} {
			delete(request, "query")
			delete(request, "variables")
		}
		if !bytes.Equal(encode(before), encode(after)) {
			t.Fatalf("%q became %q", body, flagged)
		}
	})
}

func TestARecordingKeepsLittleOfALargeBody(t *testing.T) {
	r := httptest.NewRequest("POST", "/tenant", strings.NewReader(strings.Repeat(" ", 20*maxSize)))
	r.Header.Set("Content-Type", "application/json")
	r.ContentLength = -1
	rec := Record(r)
	if n, err := io.Copy(io.Discard, r.Body); n != 20*maxSize || err != nil {
		t.Fatal(n, err)
	}
	if body, whole := rec.wholeBody(); whole || len(body) == 0 || len(body) > 2*maxSize {
		t.Errorf("kept %d bytes; whole: %v", len(body), whole)
	}
}
