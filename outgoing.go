package contember

import (
	"context"
	"maps"
	"net/http"

	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/session"
)

// outgoingContext is the context of the copy of a request that goes to the engine. A second
// handler in the same route finds the credential there, and error routes, which get the
// original, do not.
type outgoingContext struct {
	context.Context
	grant grant

	request http.Request // the copy itself, which is here to save an allocation
}

type outgoingContextKey struct{}

func (c *outgoingContext) Value(key any) any {
	if key == (outgoingContextKey{}) {
		return c
	}
	return c.Context.Value(key)
}

// copyForEngine copies r and its headers, and returns the place for the copy's grant. If r
// is itself such a copy, it reports that, and the grant starts as the earlier handler's.
func copyForEngine(r *http.Request, state *client.State) (out session.Request, g *grant, nested bool) {
	ctx := &outgoingContext{Context: r.Context()}
	ctx.request = *r.WithContext(ctx)
	ctx.request.Header = maps.Clone(r.Header)
	earlier, nested := r.Context().Value(outgoingContextKey{}).(*outgoingContext)
	if nested {
		ctx.grant = earlier.grant
	} else if state.UnreadBody != nil {
		// This is an error route. Its request still has the drained body if a handler
		// before the first of ours, such as tracing, had passed on a copy.
		ctx.request.Body = state.UnreadBody
	}
	return session.Request{Request: &ctx.request, Client: state}, &ctx.grant, nested
}
