package check

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// What the probe claims. The addresses are reserved for documentation.
const (
	forgedIP        = "192.0.2.66"
	claimedIP       = "192.0.2.77"
	forgedUserAgent = "caddy-contember-check/forged"
	realUserAgent   = "caddy-contember-check"
)

// probe makes the failed sign-in and returns its entry in the audit log.
func (c *checker) probe(ctx context.Context) (auditEntry, bool) {
	email := "check-" + strings.ToLower(rand.Text()) + "@caddy-contember.invalid"
	var data struct {
		SignIn struct{ Error struct{ Code string } }
	}
	err := c.edge.Call(ctx,
		`mutation($email: String!, $password: String!) { signIn(email: $email, password: $password) { error { code } } }`,
		map[string]any{"email": email, "password": rand.Text()},
		http.Header{
			"User-Agent":                    {realUserAgent},
			"X-Forwarded-For":               {claimedIP},
			"X-Contember-Client-Ip":         {forgedIP},
			"X-Contember-Client-User-Agent": {forgedUserAgent},
		}, &data)
	if _, refused := errors.AsType[*tenant.Refusal](err); refused && !c.canSignIn {
		c.record("audit_entry", Warn, "the key has no login role, and only a sign-in is logged: its flag, and the client that the engine records, stay unproven",
			"That is right for a public-only key; do not widen it. To prove the rest, check an edge with the same settings and a key from create-key --login.")
		return auditEntry{}, false
	} else if refused {
		c.fail("audit_entry", "the engine refuses the sign-in: "+err.Error(), "See the engine's log.")
		return auditEntry{}, false
	}
	if err != nil {
		c.fail("audit_entry", "the sign-in did not get through: "+err.Error(), c.edge.Remedy(err))
		return auditEntry{}, false
	}
	if data.SignIn.Error.Code == "RATE_LIMIT_EXCEEDED" {
		c.fail("audit_entry", "the sign-in was rate limited, so it left no entry",
			"Try again later. If all users are limited together, the key lacks trustForwardedClientInfo.")
		return auditEntry{}, false
	}

	var log struct {
		AuthLog struct{ Entries []auditEntry }
	}
	err = c.engine.Call(ctx,
		`query($email: String!) { authLog(filter: {personInputIdentifier: $email}) { entries { ipAddress userAgent metadata } } }`,
		map[string]any{"email": email}, nil, &log)
	const sameEngine = "See that --engine is the engine behind --edge."
	if err != nil {
		c.fail("audit_entry", "reading the audit entry: "+err.Error(), c.engine.RemedyOr(sameEngine, err))
		return auditEntry{}, false
	}
	if len(log.AuthLog.Entries) == 0 {
		c.fail("audit_entry", "reading the audit entry: there is none for "+email, sameEngine)
		return auditEntry{}, false
	}
	c.pass("audit_entry", "the failed sign-in is logged as "+email)
	return log.AuthLog.Entries[0], true
}
