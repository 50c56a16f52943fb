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
	accepted, blocked := c.screen(ctx)
	header := accepted.header()
	header.Set("X-Contember-Client-IP", forgedIP)
	header.Set("X-Contember-Client-User-Agent", forgedUserAgent)
	entry, conn, ok := c.signIn(ctx, header)
	if ok {
		c.checkEntry(entry)
		c.checkAddresses(entry, conn)
		c.checkForwardedFor(ctx, entry, accepted, blocked)
	}
}

// signIn makes a failed sign-in, and returns its entry if it has got one.
func (c *checker) signIn(ctx context.Context, header http.Header) (entry auditEntry, conn connection, ok bool) {
	email := "check-" + strings.ToLower(rand.Text()) + "@caddy-contember.invalid"
	var data struct {
		SignIn struct{ Error struct{ Code string } }
	}
	header.Set("User-Agent", realUserAgent)
	err := c.edge.Call(conn.trace(ctx),
		`mutation($email: String!, $password: String!) { signIn(email: $email, password: $password) { error { code } } }`,
		map[string]any{"email": email, "password": rand.Text()}, header, &data)
	switch _, refused := errors.AsType[*tenant.Refusal](err); {
	case refused && !c.canSignIn:
		c.warn("audit_entry", "the key has no login role, and only a sign-in is logged: its flag, and the client that the engine records, stay unproven",
			"That is right for a public-only key; do not widen it. To prove the rest, check an edge with the same settings and a key from create-key --login.")
	case refused:
		c.fail("audit_entry", "the engine refuses the sign-in: "+err.Error(), "See the engine's log.")
	case err != nil:
		c.fail("audit_entry", "the sign-in did not get through: "+err.Error(), c.edge.Remedy(err))
	case data.SignIn.Error.Code == "RATE_LIMIT_EXCEEDED":
		c.fail("audit_entry", "the sign-in was rate limited, so it left no entry",
			"Try again later. If all users share one limit, either the edge takes a proxy in front for the client "+
				"(see trusted_proxies, client_ip_header and trusted_hops), or the key lacks trustForwardedClientInfo.")
	default:
		entry, ok = c.readEntry(ctx, email)
	}
	return entry, conn, ok
}

func (c *checker) readEntry(ctx context.Context, email string) (auditEntry, bool) {
	var log struct {
		AuthLog struct{ Entries []auditEntry }
	}
	err := c.engine.Call(ctx,
		`query($email: String!) { authLog(filter: {personInputIdentifier: $email}) { entries { ipAddress userAgent metadata } } }`,
		map[string]any{"email": email}, nil, &log)
	const sameEngine = "See that --engine is the engine behind --edge."
	switch {
	case err != nil:
		c.fail("audit_entry", "reading the audit entry: "+err.Error(), c.engine.RemedyOr(sameEngine, err))
	case len(log.AuthLog.Entries) == 0:
		c.fail("audit_entry", "reading the audit entry: there is none for "+email, sameEngine)
	default:
		c.pass("audit_entry", "the failed sign-in is logged as "+email)
		return log.AuthLog.Entries[0], true
	}
	return auditEntry{}, false
}
