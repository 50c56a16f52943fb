package session

import (
	"net/http"
	"net/http/httptrace"
	"slices"
	"strings"
	"sync/atomic"
)

// keyWatch learns whether the backend key is sent by a proxy that the edge cannot watch, because it is in a
// plugin's routes. net/http reports the headers of each request as it writes them. A nil keyWatch has seen nothing.
type keyWatch struct {
	isKey func(authorization string) bool

	// The transport writes a request in a goroutine of its own.
	headers atomic.Bool
	key     atomic.Bool
}

// watchForKey returns a copy of r whose headers, as they are sent, are reported to the keyWatch.
func watchForKey(r *http.Request, isKey func(authorization string) bool) (*http.Request, *keyWatch) {
	watch := &keyWatch{isKey: isKey}
	return r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{WroteHeaderField: watch.wroteHeader})), watch
}

func (kw *keyWatch) wroteHeader(name string, values []string) {
	kw.headers.Store(true)
	if strings.EqualFold(name, "Authorization") && slices.ContainsFunc(values, kw.isKey) {
		kw.key.Store(true)
	}
}

// sawHeaders reports false for a plugin's transport that reports none.
func (kw *keyWatch) sawHeaders() bool { return kw != nil && kw.headers.Load() }

func (kw *keyWatch) sawKey() bool { return kw != nil && kw.key.Load() }
