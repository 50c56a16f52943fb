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

// state returns the state of r. The first handler to ask finds the client, and makes
// the rest of Caddy, access logs included, agree with the engine about its address.
func (rs *resolver) state(r *http.Request) *requestState {
	vars := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
	state, known := vars[stateVar].(*requestState)
	if !known {
		state = &requestState{client: rs.resolve(r)}
		var ip any = state.client.ip
		vars[stateVar], vars[caddyhttp.ClientIPVarKey] = state, ip
		replacer(r).Set("http.contember.client_ip", ip)
	}
	return state
}
