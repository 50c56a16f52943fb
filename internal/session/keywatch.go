package session

import (
	"net/http"
	"net/http/httptrace"
	"slices"
	"strings"
	"sync/atomic"
)

// keyWatch learns whether the backend key is sent from net/http, which reports the headers of each request as it
// writes them. That is the only evidence for a proxy in a plugin's routes, and a second one for a proxy that the
// edge watches. A nil keyWatch has seen nothing.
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

// forgetKey is for a request that goes on to another proxy.
func (kw *keyWatch) forgetKey() {
	if kw != nil {
		kw.key.Store(false)
	}
}

// sawHeaders reports false for a plugin's transport that reports none.
func (kw *keyWatch) sawHeaders() bool { return kw != nil && kw.headers.Load() }

func (kw *keyWatch) sawKey() bool { return kw != nil && kw.key.Load() }
