package contember

import (
	"context"
	"maps"
	"net/http"

	"github.com/caddy-contember/caddy-contember/internal/session"
)

// passage is what one handler tells another that follows it in the same route.
// The second sees a request that the first has rewritten, and could find neither
// the client nor the client's credential in it.
//
// It is the context of the forwarded request, and holds that request, so that one
// allocation serves all three.
type passage struct {
	context.Context
	out http.Request

	repeated bool // there was an earlier handler
	client   client
	grant
}

type passageKey struct{}

func (p *passage) Value(key any) any {
	if key == (passageKey{}) {
		return p
	}
	return p.Context.Value(key)
}

// newPassage starts a handler's part in r, from where any earlier one left off.
func newPassage(r *http.Request) *passage {
	p := &passage{Context: r.Context()}
	if earlier, ok := r.Context().Value(passageKey{}).(*passage); ok {
		p.repeated, p.client, p.grant = true, earlier.client, earlier.grant
	}
	return p
}

// copyRequest returns a copy of r with headers of its own.
func (p *passage) copyRequest(r *http.Request) session.Request {
	p.out = *r.WithContext(p)
	p.out.Header = maps.Clone(r.Header)
	return session.Request{Request: &p.out, Client: &p.client}
}

// restoreCredential is for a handler in a handle_response route, which has dropped
// the credential on the way to this second engine.
func (p *passage) restoreCredential() {
	if p.out.Header[headerAuthorization] == nil && p.authorization != nil {
		p.out.Header[headerAuthorization] = p.authorization
	}
}
