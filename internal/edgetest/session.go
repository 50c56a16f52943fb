package edgetest

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"regexp"
)

// SealedPattern finds a sealed token.
var SealedPattern = regexp.MustCompile(`cseal[12]_[0-9a-f]{96}`)

// SignIn returns RawToken as the edge seals it. The upstream goes on sending it.
func (e *Edge) SignIn() string {
	e.T.Helper()
	e.AnswerWith(ReplyJSON(SignInReply))
	return e.From(PublicPeer).SealedToken()
}

// SealedToken returns the token in a sealed SignInReply.
func (x Exchange) SealedToken() string {
	x.T.Helper()
	x.WantSealed(SignInReply)
	return SealedPattern.FindString(x.Body)
}

// WantSealed checks that the body is reply with each RawToken sealed.
func (x Exchange) WantSealed(reply string) {
	x.T.Helper()
	WantNoSecret(x.T, x.Body+fmt.Sprint(x.Header))
	if got := SealedPattern.ReplaceAllString(x.Body, RawToken); got != reply || x.BodyErr != nil {
		x.T.Errorf("got %d %.300q (%v), want the sealed form of %.300q", x.Status, x.Body, x.BodyErr, reply)
	}
	if got := x.Header.Values("Cache-Control"); len(got) != 1 || got[0] != "no-store" {
		x.T.Errorf("Cache-Control: %q", got)
	}
}

// WantRejected checks that the edge itself refused a sealed token.
func (x Exchange) WantRejected() {
	x.T.Helper()
	x.WantError(401, "session token")
	if x.Upstream != nil {
		x.T.Errorf("the request was forwarded with %q", x.Upstream.Header["Authorization"])
	}
}

// StoredToken is like the tokens and cookies that users have stored. Never change it or its test.
const StoredToken = "cseal1_000102030405060708090a0b632ae15679138c891a5f39332e7d3f69acce5dc2e33726af790d6f98a8500999221651d2"

// Cookie returns the one cookie that the reply sets, or nil.
func (x Exchange) Cookie() *http.Cookie {
	x.T.Helper()
	cookies := (&http.Response{Header: x.Header}).Cookies()
	if len(cookies) > 1 {
		x.T.Fatalf("cookies: %v", cookies)
	}
	if len(cookies) == 0 {
		return nil
	}
	return cookies[0]
}

// WantNoCookie checks that the reply sets none.
func (x Exchange) WantNoCookie() {
	x.T.Helper()
	if cookie := x.Cookie(); cookie != nil {
		x.T.Errorf("Set-Cookie: %s", cookie)
	}
}

// WantCookie checks the Set-Cookie line, with T for a sealed token, and returns
// the header that sends the cookie back.
func (x Exchange) WantCookie(want string) string {
	x.T.Helper()
	if got := SealedPattern.ReplaceAllString(x.Header.Get("Set-Cookie"), "T"); got != want {
		x.T.Fatalf("Set-Cookie: %s\nwant        %s", got, want)
	}
	return "Cookie: " + x.Cookie().Name + "=" + x.Cookie().Value
}

// StoredFlaggedToken is the same for version 2.
const StoredFlaggedToken = "cseal2_0c0d0e0f101112131415161792f9a325f857ac4440220f4d672834d2c816391c54003247c93532bc97a7fabee8448c82"

const question = `{"query":"{ me { sessions { isCurrent trustForwardedClientInfo } } }"}`

func isQuestion(r *http.Request) bool {
	if r.ContentLength != int64(len(question)) {
		return false
	}
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	return string(body) == question
}

// AnswerQuestionsWith sets the upstream's reply when the edge asks about a session's
// flag. At first it is that of an engine before 2.2.
func (e *Edge) AnswerQuestionsWith(handler http.HandlerFunc) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.flagAnswer = handler
}

// TakeQuestions returns the questions since the last call.
func (e *Edge) TakeQuestions() []*http.Request {
	e.mu.Lock()
	defer e.mu.Unlock()
	defer func() { e.questions = nil }()
	return e.questions
}
