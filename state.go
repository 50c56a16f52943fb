package contember

import (
	"io"
	"net/http"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// requestState is what our handlers know about one request. It is kept among Caddy's
// variables, which all copies of the request share, error routes included. A later
// handler needs it, since an earlier one has removed the headers that named the client.
type requestState struct {
	client client

	// Stands in for the request's body once flag_sessions has read from that. It has
	// all that the client sent, for an error route that tries another engine.
	unreadBody io.ReadCloser
}

const stateVar = "contember.request_state"

// String keeps the state out of any placeholder that names its variable.
func (*requestState) String() string { return "" }

// stateOf returns nil if none of our handlers has seen r.
func stateOf(r *http.Request) *requestState {
	state, _ := caddyhttp.GetVar(r.Context(), stateVar).(*requestState)
	return state
}

// newState records the client of r. It also makes the rest of Caddy, access logs
// included, agree with the engine about the client's address.
func newState(r *http.Request, c client) *requestState {
	state := &requestState{client: c}
	var ip any = c.ip
	vars, _ := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
	vars[stateVar], vars[caddyhttp.ClientIPVarKey] = state, ip
	replacer(r).Set("http.contember.client_ip", ip)
	return state
}
