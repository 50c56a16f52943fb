package session

import (
	"net/http"
	"strings"
	"testing"
)

// FuzzCookieHeader checks our reading of the header against net/http's.
func FuzzCookieHeader(f *testing.F) {
	f.Add("a=1;contember_session =x")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.ContainsAny(text, "\r\n") { // no server lets these into a header
			return
		}
		r := &http.Request{Header: http.Header{"Cookie": {text, "kept=1"}}}
		cookie, _ := NewCookie("", true, nil)
		cookie.Remove(r.Header)
		if len(r.CookiesNamed(cookie.plainName))+len(r.CookiesNamed(cookie.secureName)) > 0 {
			t.Fatalf("Cookie: %q left %v", text, r.Header)
		}
	})
}

// FuzzTokenPath checks that a path finds nothing but the token.
func FuzzTokenPath(f *testing.F) {
	const reply = `{"data":{"mutation":{"ok":true,"result":{"token":"a1b2c3d4e5f60718293a4b5c6d7e8f9012345678"}}}}`
	f.Add("data.mutation.result.token")
	f.Add("data.mutation.ok")
	f.Fuzz(func(t *testing.T, text string) {
		if _, found := tokenAt([]byte(reply), text); found != (text == "data.mutation.result.token") {
			t.Fatalf("the path %q found a token: %t", text, found)
		}
	})
}
