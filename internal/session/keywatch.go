package session

import (
	"net/http"
	"net/http/httptrace"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// keyWatch learns whether a later handler has put the backend key into a request, as a header_up
// does that is left over from before the edge. The routes cannot tell that beforehand, since
// matchers see what other handlers have changed. So it watches the headers that are sent.
type keyWatch struct {
	isKey func(authorization string) bool

	// The transport writes a request in a goroutine of its own.
	sawHeader atomic.Bool
	sawKey    atomic.Bool
}

func (kw *keyWatch) wroteHeader(name string, values []string) {
	kw.sawHeader.Store(true)
	if strings.EqualFold(name, "Authorization") && slices.ContainsFunc(values, kw.isKey) {
		kw.sawKey.Store(true)
	}
}

// mayHaveSentKey also reports true if an upstream has replied to r through a transport that reports no headers.
func (kw *keyWatch) mayHaveSentKey(r Request) bool {
	return kw.sawKey.Load() || r.upstreamReplied() && !kw.sawHeader.Load()
}

// forward runs next for a request that has not got the backend key from the edge. If it gains
// the key on its way, the reply is sealed all the same.
func (m *Middleware) forward(w http.ResponseWriter, r Request, next caddyhttp.Handler) (gainedKey bool, err error) {
	if !m.Proxies.MaySetAuthorization(r.Request) {
		return false, next.ServeHTTP(w, r.Request)
	}
	watch := &keyWatch{isKey: m.IsKey}
	r.Request = r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{WroteHeaderField: watch.wroteHeader}))
	reply := m.newReplyWriter(w, r)
	reply.watch = watch
	switch {
	case !reply.seals || reply.streaming:
	case m.reachesTenant(r.Request):
		askForWholeReply(r.Header)
	default: // most likely no key is added, so the reply may stay compressed or partial
		refuseTunnel(r.Header)
	}
	err = reply.serve(next)
	return watch.mayHaveSentKey(r), err
}
