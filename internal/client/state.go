package client

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/caddyctx"
	"github.com/caddy-contember/caddy-contember/internal/chain"
)

// State is what our handlers know about one request. It is kept among Caddy's
// variables, which all copies of the request share, error routes included. A later
// handler needs it, since an earlier one has removed the headers that named the client.
type State struct {
	Client

	Credential string // its name, once a handler has chosen one
	session    string // the raw token, if it came sealed or is being sealed

	// The request to which flag_sessions has given a body back, after reading from it. That
	// has all that the client sent, for an error route that tries another engine.
	BodyHolder *http.Request
}

// StateVar is the name of that variable.
const StateVar = "contember.request_state"

// String keeps the session out of any placeholder that names the variable.
func (*State) String() string { return "" }

// State returns the state of r. The first handler to ask finds the client, and makes
// the rest of Caddy, access logs included, agree with the engine about its address.
func (rs *Resolver) State(r *http.Request) *State {
	vars := caddyctx.Vars(r)
	state, known := vars[StateVar].(*State)
	if !known {
		state = &State{Client: rs.resolve(r)}
		vars[StateVar], vars[caddyhttp.ClientIPVarKey] = state, state.IP
		caddyctx.Replacer(r).Map(state.placeholder)
	}
	return state
}

// StateOf returns the state of a request that has passed one of our handlers.
func StateOf(r *http.Request) *State { return caddyctx.Vars(r)[StateVar].(*State) }

// SetSession takes the raw token of the request's session, or of one that it has made.
func (s *State) SetSession(token string) { s.session = token }

// HasSession reports whether there is one.
func (s *State) HasSession() bool { return s.session != "" }

// IsSession reports whether token is that of the request's session.
func (s *State) IsSession(token string) bool { return s.HasSession() && token == s.session }

// placeholder serves {http.contember.*}. Nothing is computed until one is read.
func (s *State) placeholder(key string) (any, bool) {
	name, ours := strings.CutPrefix(key, "http.contember.")
	switch {
	case !ours:
		return nil, false
	case name == "client_ip":
		return s.IP, true
	case name == "source":
		return chain.OriginNames[s.Origin], true
	case name == "credential":
		return s.Credential, true
	case name == "session" && s.session != "":
		// The engine's token_hash starts the same way.
		hash := sha256.Sum256([]byte(s.session))
		return hex.EncodeToString(hash[:8]), true
	default:
		return "", name == "session"
	}
}
