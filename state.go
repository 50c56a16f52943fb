package contember

import (
	"context"
	"maps"
	"net/http"

	"github.com/caddy-contember/caddy-contember/internal/session"
)

// requestState is what one handler tells another that follows it in the same route.
// The second sees a request that the first has rewritten, and could find neither
// the client nor the client's credential in it.
//
// It is the context of the forwarded request, and holds that request, so that one
// allocation serves all three.
type requestState struct {
	context.Context
	out http.Request

	repeated bool // there was an earlier handler
	client   client
	grant
}

type requestStateKey struct{}

func (s *requestState) Value(key any) any {
	if key == (requestStateKey{}) {
		return s
	}
	return s.Context.Value(key)
}

// newRequestState starts a handler's part in r, from where any earlier one left off.
func newRequestState(r *http.Request) *requestState {
	s := &requestState{Context: r.Context()}
	if earlier, ok := r.Context().Value(requestStateKey{}).(*requestState); ok {
		s.repeated, s.client, s.grant = true, earlier.client, earlier.grant
	}
	return s
}

// copyRequest returns a copy of r with headers of its own.
func (s *requestState) copyRequest(r *http.Request) session.Request {
	s.out = *r.WithContext(s)
	s.out.Header = maps.Clone(r.Header)
	return session.Request{Request: &s.out, Client: &s.client}
}

// restoreCredential is for a handler in a handle_response route, which has dropped
// the credential on the way to this second engine.
func (s *requestState) restoreCredential() {
	if s.out.Header[headerAuthorization] == nil && s.authorization != nil {
		s.out.Header[headerAuthorization] = s.authorization
	}
}
