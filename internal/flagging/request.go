// Package flagging adds trustForwardedClientInfo to the sign-ins in a request to
// the Tenant API, and tells whether a request has asked for it.
//
// It is a convenience, and no guarantee rests on it. What it cannot read it leaves byte for byte as
// it was, and the session that results is simply not flagged.
package flagging

import (
	"bytes"
	"encoding/json"
	"io"
	"mime"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// A sign-in, even with an identity provider's data, is far smaller than these.
const (
	maxSize   = 64 << 10
	maxTokens = 2000
)

const jsonType = "application/json"

// Request flags the sign-ins in r. It replaces the URL of r, and never writes to it.
//
// If it reads from the body, it returns a replacement for other holders of that body,
// which starts with what was read.
func Request(r *http.Request) (unread io.ReadCloser) {
	if r.Method == http.MethodGet {
		if form, ok := flagForm([]byte(r.URL.RawQuery)); ok {
			flagged := *r.URL
			flagged.RawQuery = string(form)
			r.URL = &flagged
		}
		return nil
	}
	_, isRetry := r.Body.(*replacedBody)
	if isRetry || !hasReadableBody(r) {
		return nil
	}
	switch mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); mediaType {
	case jsonType:
		return flagBody(r, flagJSON)
	case "application/x-www-form-urlencoded":
		return flagBody(r, flagForm)
	default:
		return nil
	}
}

func hasReadableBody(r *http.Request) bool {
	return r.Method == http.MethodPost && r.Body != nil && r.ContentLength <= maxSize && r.Header["Content-Encoding"] == nil
}

func flagBody(r *http.Request, flag func([]byte) ([]byte, bool)) (unread io.ReadCloser) {
	body, err := io.ReadAll(io.LimitReader(r.Body, maxSize+1))
	var rest io.Reader = http.NoBody
	if err != nil {
		rest = failedReader{err}
	} else if len(body) > maxSize {
		rest = r.Body
	}
	unread = &replacedBody{io.MultiReader(bytes.NewReader(body), rest)}
	r.Body = unread
	if flagged, ok := flag(body); ok && err == nil {
		r.Body, r.ContentLength, r.TransferEncoding = &replacedBody{bytes.NewReader(flagged)}, int64(len(flagged)), nil
		// A proxy with request_buffers retries with its first body, but with the same headers, which may be in use.
		if length := strconv.Itoa(len(flagged)); r.Header.Get("Content-Length") != length {
			r.Header["Content-Length"] = []string{length}
		}
	}
	return unread
}

// replacedBody is a body that Request has seen to.
type replacedBody struct{ io.Reader }

// Close leaves the real body to the server, so that a proxy that fails to connect leaves it to the next attempt.
func (*replacedBody) Close() error { return nil }

// failedReader hands the proxy the error that it would have met.
type failedReader struct{ err error }

func (f failedReader) Read([]byte) (int, error) { return 0, f.err }

// object is a JSON object whose values stay as they were written. Unlike a struct,
// it tells upper from lower case, as the engine does.
type object map[string]json.RawMessage

// get decodes a member, if it is there.
func (o object) get(name string, value any) bool {
	return o[name] == nil || json.Unmarshal(o[name], value) == nil
}

func encode(value any) json.RawMessage {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // all of it came from JSON or from a GraphQL literal
	return bytes.TrimSpace(text.Bytes())
}

func readJSON(body []byte) (request object, op operation, ok bool) {
	ok = len(body) <= maxSize && json.Unmarshal(body, &request) == nil &&
		request.get("query", &op.query) && request.get("operationName", &op.name) && request.get("variables", &op.variables)
	return request, op, ok
}

func flagJSON(body []byte) ([]byte, bool) {
	request, op, ok := readJSON(body)
	if op.variables == nil {
		op.variables = make(object)
	}
	if !ok || !op.flag() {
		return nil, false
	}
	request["query"] = encode(op.query)
	if len(op.variables) > 0 {
		request["variables"] = encode(op.variables)
	}
	return encode(request), true
}

// readForm is for a query string or a form, where the engine reads no JSON variables.
func readForm(form []byte) (op operation, ok bool) {
	if len(form) > maxSize {
		return op, false
	}
	values, err := url.ParseQuery(string(form))
	return operation{query: values.Get("query"), name: values.Get("operationName")}, err == nil && len(values["query"]) == 1
}

// flagForm changes only the query parameter.
func flagForm(form []byte) ([]byte, bool) {
	op, ok := readForm(form)
	if !ok || !op.flag() {
		return nil, false
	}
	pairs := strings.Split(string(form), "&")
	for i, pair := range pairs {
		if values, _ := url.ParseQuery(pair); values.Has("query") {
			pairs[i] = "query=" + url.QueryEscape(op.query)
		}
	}
	return []byte(strings.Join(pairs, "&")), true
}
