package flagging

import (
	"bytes"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
)

// Recording is a copy of a request's query string and body. The body is copied as the
// proxy reads it, so recording delays nothing and reads no more than the proxy does.
type Recording struct {
	io.ReadCloser
	query  string
	isJSON bool
	length int64 // as announced; -1 if unknown

	mu       sync.Mutex // the transport reads in a goroutine of its own
	body     []byte
	complete bool
}

// Record starts to record r.
func Record(r *http.Request) *Recording {
	rec := &Recording{ReadCloser: r.Body, query: r.URL.RawQuery, length: r.ContentLength, complete: r.ContentLength == 0}
	if !rec.complete && hasReadableBody(r) {
		rec.isJSON = strings.HasPrefix(strings.ToLower(r.Header.Get("Content-Type")), jsonType)
		r.Body = rec
	}
	return rec
}

func (rec *Recording) Read(p []byte) (int, error) {
	n, err := rec.ReadCloser.Read(p)
	rec.mu.Lock()
	defer rec.mu.Unlock()
	if len(rec.body) <= maxSize {
		rec.body = append(rec.body, p[:n]...)
		rec.complete = len(rec.body) <= maxSize && (err == io.EOF || int64(len(rec.body)) == rec.length)
	}
	return n, err
}

// wholeBody reports false if a part of the body is missing from the recording.
func (rec *Recording) wholeBody() ([]byte, bool) {
	rec.mu.Lock()
	defer rec.mu.Unlock()
	return rec.body, rec.complete
}

// SignsIn reports whether the request is sure to be a sign-in.
func (rec *Recording) SignsIn() bool {
	text, _ := rec.wholeBody()
	if len(text) == 0 {
		text = []byte(rec.query)
	}
	if !bytes.Contains(text, []byte("signIn")) {
		return false
	}
	_, op, ok := readJSON(text)
	if !rec.isJSON {
		op, ok = readForm(text)
	}
	return ok && op.signsIn()
}

// MayAskForFlag reports whether the request mentions trustForwardedClientInfo, or might
// do so in a part that we could not read. Without that word, the engine flags no session.
func (rec *Recording) MayAskForFlag() bool {
	body, whole := rec.wholeBody()
	switch {
	case !whole || formMayMention(rec.query):
		return true
	case rec.isJSON:
		return mayMention(string(body))
	default:
		return formMayMention(string(body))
	}
}

func formMayMention(form string) bool {
	text, err := url.QueryUnescape(form)
	return err != nil || mayMention(text)
}

// Besides the word itself, these are the signs of UTF-16 and of a letter that JSON has escaped.
var mentions = []string{option, "\x00", `\u004`, `\u005`, `\u006`, `\u007`}

func mayMention(text string) bool {
	return slices.ContainsFunc(mentions, func(mention string) bool { return strings.Contains(text, mention) })
}
