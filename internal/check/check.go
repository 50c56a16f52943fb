// Package check tests a running deployment: it signs in through the edge with
// forged headers, and reads what the engine made of them from the audit log.
package check

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

type checker struct {
	edge, engine *tenant.API
	clientIP     netip.Addr // zero unless it was stated
	forgeries    forgeries
	allowed      []string // as in Options
	results      map[string]Result
	report       Report
	keyIdentity  string // empty unless the engine accepts the key
	canSignIn    bool   // the key has the login role
}

// Run checks a deployment. It returns an error only for unusable options; what
// is wrong with the deployment is in the Report.
func Run(ctx context.Context, options Options) (Report, error) {
	c, err := newChecker(options)
	if err != nil {
		return Report{}, err
	}
	edgeOK, engineOK := c.checkEdge(ctx), c.checkEngine(ctx)
	if edgeOK && engineOK { // the probe leaves an entry in the audit log, so it runs only if we can read that
		c.nameKey(ctx)
		c.probe(ctx)
	}
	if edgeOK {
		c.checkSealing(ctx)
	}

	c.report.OK = true
	for _, name := range checkNames {
		result, ran := c.results[name]
		if !ran {
			result = Result{Name: name, Status: Skip, Message: "not proven: it needs a check above"}
		}
		c.report.OK = c.report.OK && result.Status != Fail
		c.report.Checks = append(c.report.Checks, result)
	}
	return c.report, nil
}

func (c *checker) record(name string, status Status, message, remedy string) {
	c.results[name] = Result{Name: name, Status: status, Message: c.engine.Redact(message), Remedy: remedy}
}

func (c *checker) pass(name, message string)         { c.record(name, Pass, message, "") }
func (c *checker) warn(name, message, remedy string) { c.record(name, Warn, message, remedy) }

func (c *checker) fail(name, message, remedy string) {
	if slices.Contains(c.allowed, name) {
		c.warn(name, message+" (allowed by --allow)", remedy)
		return
	}
	c.record(name, Fail, message, remedy)
}

// checkEdge asks the engine, through the edge, who an anonymous caller is.
func (c *checker) checkEdge(ctx context.Context) bool {
	var data struct{ Me *tenant.Identity }
	err := c.edge.Call(ctx, `{ me { id roles projects { project { slug } memberships { role } } } }`, nil, nil, &data)
	if err == nil && data.Me == nil {
		err = errors.New("the edge's reply names no identity")
	}
	refusal, refused := errors.AsType[*tenant.Refusal](err)
	if err != nil && !refused {
		c.fail("edge", err.Error(), c.edge.Remedy(err))
		return false
	}
	c.pass("edge", "the edge answers")
	switch {
	case !refused:
		c.pass("key", "the engine accepts the backend key")
		c.keyIdentity = data.Me.ID
		c.checkRoles(*data.Me)
	case strings.Contains(refusal.Message, "Authentication required"):
		c.fail("key", "the edge adds no backend key", "Reach the engine through contember_proxy, with an api_key.")
	default:
		c.fail("key", "the engine refuses the backend key: "+err.Error(), "Set api_key to an enabled key of this engine.")
	}
	return !refused
}

// nameKey says which key the edge uses. After a reload that did nothing, it is not the
// one that the operator believes.
func (c *checker) nameKey(ctx context.Context) {
	keys, err := c.engine.Keys(ctx)
	i := slices.IndexFunc(keys, func(key tenant.ListedKey) bool { return key.Identity.ID == c.keyIdentity })
	switch {
	case err != nil:
		c.warn("key", "the engine accepts the backend key, but does not list its keys: "+err.Error(),
			c.engine.RemedyOr("Use a token with the super_admin role.", err))
	case i < 0:
		c.warn("key", "the engine accepts the backend key, but it is none of its permanent keys",
			"Switch to a key from create-key, and see that --engine is the engine behind --edge.")
	default:
		c.report.KeyID = c.engine.Redact(keys[i].ID)
		c.pass("key", fmt.Sprintf("the edge uses the key %s, %q", keys[i].ID, keys[i].Description))
	}
}

func (c *checker) checkRoles(key tenant.Identity) {
	c.canSignIn = slices.Contains(key.Roles, "login")
	all, administrative := key.Rights()
	if administrative != nil {
		c.fail("roles", "every visitor has the key's administrative roles: "+tenant.List(administrative),
			"Make a key with create-key, switch to it, and disable this one.")
		return
	}
	c.pass("roles", "the key has no built-in administrative role; its roles: "+tenant.List(all))
}

// checkEngine goes by the schema, since the engine tells only its major version.
// The audit log query and the flag both came with 2.2.
func (c *checker) checkEngine(ctx context.Context) bool {
	err := c.engine.Call(ctx, `{ authLog(limit: 1) { hasMore } }`, nil, nil, new(struct{}))
	refusal, refused := errors.AsType[*tenant.Refusal](err)
	switch {
	case err == nil:
		c.pass("engine", "the engine answers")
		c.pass("version", "the engine is 2.2 or later")
	case !refused:
		c.fail("engine", err.Error(), c.engine.Remedy(err))
	case strings.Contains(refusal.Message, `Cannot query field "authLog"`):
		c.pass("engine", "the engine answers")
		c.fail("version", "the engine is older than 2.2: it has neither trustForwardedClientInfo nor authLog",
			"Upgrade the engine. Until then, set 'forwarder off' on the edge.")
	default:
		c.fail("engine", "the engine refuses CONTEMBER_ADMIN_TOKEN: "+err.Error(),
			"Use a token with the super_admin role, and give --engine the engine's own URL, not the edge's.")
	}
	return err == nil
}
