// Package credential names what a request can carry to the engine.
package credential

// Kind says where the Authorization header that the engine gets has come from.
type Kind uint8

// The kinds.
const (
	Unchosen      Kind = iota // no handler with an api_key has seen the request
	BackendKey                // the api_key
	Sealed                    // the session in a sealed token
	Cookie                    // the session in the cookie
	MissingCookie             // nothing: that session was asked for, and there is none
	ClientToken               // the client's own, passed on
	NumKinds
)

// String returns the kind's label value in a metric, which is public API.
func (k Kind) String() string { return labels[k] }

var labels = [NumKinds]string{
	Unchosen: "untouched", BackendKey: "backend_key", Sealed: "sealed", Cookie: "cookie", MissingCookie: "none", ClientToken: "client",
}
