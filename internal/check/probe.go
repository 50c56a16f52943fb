package check

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// What the probe claims, beside its forgeries. The address is reserved for documentation.
const (
	forgedIP        = "192.0.2.66"
	forgedUserAgent = "caddy-contember-check/forged"
	realUserAgent   = "caddy-contember-check"
)

// probe makes a failed sign-in with forged headers, and checks its entry in the audit log.
func (c *checker) probe(ctx context.Context) {
	screened := c.screen(ctx)
	header := headerOf(screened.accepted)
	header.Set("X-Contember-Client-IP", forgedIP)
	header.Set("X-Contember-Client-User-Agent", forgedUserAgent)
	entry, result := c.signIn(ctx, c.edge, header)
	c.record("audit_entry", result.Status, result.Message, result.Remedy)
	if result.Status == Pass {
		c.checkEntry(entry)
		c.checkForgeries(ctx, entry, screened)
	}
}

// signIn returns the entry of a failed sign-in, if its result is a Pass.
func (c *checker) signIn(ctx context.Context, edge *tenant.API, header http.Header) (auditEntry, Result) {
	fail := func(message, remedy string) (auditEntry, Result) {
		return auditEntry{}, Result{Status: Fail, Message: message, Remedy: remedy}
	}
	email := "check-" + strings.ToLower(rand.Text()) + "@caddy-contember.invalid"
	var data struct {
		SignIn struct{ Error struct{ Code string } }
	}
	header.Set("User-Agent", realUserAgent)
	err := edge.Call(ctx,
		`mutation($email: String!, $password: String!) { signIn(email: $email, password: $password) { error { code } } }`,
		map[string]any{"email": email, "password": rand.Text()}, header, &data)
	switch _, refused := errors.AsType[*tenant.Refusal](err); {
	case refused && !c.canSignIn:
		return auditEntry{}, Result{
			Status:  Warn,
			Message: "the key has no login role, and only a sign-in is logged: its flag, and the client that the engine records, stay unproven",
			Remedy:  "That is right for a public-only key; do not widen it. To prove the rest, check an edge with the same settings and a key from create-key --login.",
		}
	case refused:
		return fail("the engine refuses the sign-in: "+err.Error(), "See the engine's log.")
	case err != nil:
		return fail("the sign-in did not get through: "+err.Error(), edge.Remedy(err))
	case data.SignIn.Error.Code == "RATE_LIMIT_EXCEEDED":
		return fail("the sign-in was rate limited, so it left no entry",
			"Try again later. If all users are limited together, the key lacks trustForwardedClientInfo.")
	}

	var log struct {
		AuthLog struct{ Entries []auditEntry }
	}
	err = c.engine.Call(ctx,
		`query($email: String!) { authLog(filter: {personInputIdentifier: $email}) { entries { ipAddress userAgent metadata } } }`,
		map[string]any{"email": email}, nil, &log)
	const sameEngine = "See that --engine is the engine behind --edge."
	if err != nil {
		return fail("reading the audit entry: "+err.Error(), c.engine.RemedyOr(sameEngine, err))
	}
	if len(log.AuthLog.Entries) == 0 {
		return fail("reading the audit entry: there is none for "+email, sameEngine)
	}
	return log.AuthLog.Entries[0], Result{Status: Pass, Message: "the failed sign-in is logged as " + email}
}
