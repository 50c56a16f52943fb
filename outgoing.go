package contember

import (
	"context"
	"maps"
	"net/http"

	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/session"
)

// outgoingRequest is the copy of a request that goes to the engine, with its
// credential. It is also the context of that copy. A second handler in the same route
// finds the credential there, and error routes, which get the original, do not.
type outgoingRequest struct {
	context.Context
	request http.Request

	nested bool // the request came from another contember handler
	grant
}

type outgoingRequestKey struct{}

func (o *outgoingRequest) Value(key any) any {
	if key == (outgoingRequestKey{}) {
		return o
	}
	return o.Context.Value(key)
}

// newOutgoingRequest copies r and its headers.
func newOutgoingRequest(r *http.Request, state *client.State) (*outgoingRequest, session.Request) {
	o := &outgoingRequest{Context: r.Context()}
	o.request = *r.WithContext(o)
	o.request.Header = maps.Clone(r.Header)
	if earlier, ok := r.Context().Value(outgoingRequestKey{}).(*outgoingRequest); ok {
		o.nested, o.grant = true, earlier.grant
	} else if state.UnreadBody != nil {
		// This is an error route. Its request still has the drained body if a handler
		// before the first of ours, such as tracing, had passed on a copy.
		o.request.Body = state.UnreadBody
	}
	return o, session.Request{Request: &o.request, Client: state}
}

// restoreCredential is for a handler in a handle_response route, which has dropped
// the credential on the way to this second engine.
func (o *outgoingRequest) restoreCredential() {
	if o.request.Header[headerAuthorization] == nil && o.authorization != nil {
		o.request.Header[headerAuthorization] = o.authorization
	}
}
