package contember

import (
	"cmp"
	"context"
	"io"
	"maps"
	"net/http"

	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
	"github.com/caddy-contember/caddy-contember/internal/session"
)

// outgoingContext is the context of the copy of a request that goes to the engine. A second
// handler in the same route finds the credential there, and error routes, which get the
// original, do not.
type outgoingContext struct {
	context.Context
	grant grant
	reply *session.Reply // nil if the edge has nothing to do with the reply
	body  *sharedBody

	// These are here to save allocations.
	request   http.Request // the copy itself
	firstBody sharedBody
}

func (c *outgoingContext) Value(key any) any {
	if key == (proxies.WatcherKey{}) {
		return c
	}
	return c.Context.Value(key)
}

// earlierEdge returns the context of the last edge that a request has passed, or nil.
func earlierEdge(ctx context.Context) *outgoingContext {
	earlier, _ := ctx.Value(proxies.WatcherKey{}).(*outgoingContext)
	return earlier
}

// copyForEngine copies r and its headers. If r is itself such a copy, it reports that, and
// the grant starts as the earlier handler's.
func copyForEngine(r *http.Request, state *client.State) (out *outgoingContext, nested bool) {
	out = &outgoingContext{Context: r.Context()}
	out.request = *r.WithContext(out)
	out.request.Header = maps.Clone(r.Header)
	out.body = &out.firstBody
	earlier := earlierEdge(r.Context())
	if earlier != nil {
		out.grant = earlier.grant
		out.body.original = r
	} else {
		// In an error route, r has a drained body if flag_sessions has read from a copy,
		// as it does behind a handler such as tracing.
		out.body.original = cmp.Or(state.BodyHolder, r)
	}
	if r.Body != nil && r.Body != http.NoBody {
		out.request.Body = out.body
	}
	return out, earlier != nil
}

// Sending implements proxies.Watcher.
func (c *outgoingContext) Sending(attempt proxies.Attempt) {
	if attempt.Request.Body != nil { // forward_auth sends none, and a guard may follow it
		c.body.resolve()
	}
	if earlier := earlierEdge(c.Context); earlier != nil {
		earlier.Sending(attempt)
	}
	if c.reply != nil {
		c.putBack(c.reply.Sending(attempt))
	}
}

// putBack takes nil, or what stands in for the body after flag_sessions has read from that. It
// is for the guards that follow, and for a route that tries another upstream.
func (c *outgoingContext) putBack(unread io.ReadCloser) {
	if unread == nil {
		return
	}
	original := c.body.original
	original.Body = unread
	client.StateOf(original).BodyHolder = original

	isUnedited := c.request.Body == unread || c.request.Body == c.body
	c.body = &sharedBody{original: original} // unread may still read from the last one
	if isUnedited {
		c.request.Body = c.body
	}
}

// sharedBody is the body of a copy of a request. Placeholders read the original, and
// {http.request.body} uses up its body and gives it another. So the copy takes
// whichever body the original has when a proxy is about to send it.
type sharedBody struct {
	original *http.Request
	current  io.ReadCloser
}

// resolve makes that choice. A watched proxy has it made before its transport starts to read in another goroutine.
func (b *sharedBody) resolve() io.ReadCloser {
	if b.current == nil {
		b.current = b.original.Body
	}
	return b.current
}

func (b *sharedBody) Read(p []byte) (int, error) { return b.resolve().Read(p) }

func (b *sharedBody) Close() error { return b.resolve().Close() }
