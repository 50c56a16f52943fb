// Package integration drives the handler through a whole Caddy, as operators
// configure it, and asserts on what the upstream and the client receive.
package integration

import (
	"testing"

	_ "github.com/caddy-contember/caddy-contember"
	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// The contract with the engine and with clients, stated apart from the code under test.
const (
	headerClientIP        = "X-Contember-Client-Ip"
	headerClientUserAgent = "X-Contember-Client-User-Agent"
	headerCountry         = "X-Contember-Client-Geo-Country"
	headerAuthorization   = "Authorization"
	headerForwardedFor    = "X-Forwarded-For"
	headerUserAgent       = "User-Agent"

	loginPlaceholder = "__LOGIN_TOKEN__"
	maxReply         = 4 << 20
)

func TestMain(m *testing.M) { Main(m) }
