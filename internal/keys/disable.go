package keys

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// DisableOptions say which key to disable.
type DisableOptions struct {
	ID         string
	Engine     string   // base URL
	Edges      []string // base URLs of those that must no longer use the key
	AdminToken string
	Timeout    time.Duration // of each call
}

// Disable disables a key, unless an edge may still use it. It returns a sentence that
// says what it has done.
func Disable(ctx context.Context, options DisableOptions) (string, error) {
	engine, err := tenant.NewAdmin(options.Engine, options.AdminToken, options.Timeout)
	if err != nil {
		return "", err
	}
	var edges []*tenant.API
	for _, base := range options.Edges {
		edge, err := tenant.New("--edge", base, "", options.Timeout)
		if err != nil {
			return "", err
		}
		edges = append(edges, edge)
	}
	done, err := admin{engine}.disableUnused(ctx, options.ID, edges)
	if err != nil {
		return "", errors.New(engine.Redact(err.Error()))
	}
	return engine.Redact(done), nil
}

func (a admin) disableUnused(ctx context.Context, id string, edges []*tenant.API) (string, error) {
	key, err := a.findKey(ctx, id)
	if err != nil {
		return "", err
	}
	name := fmt.Sprintf("the key %s, %q", key.ID, key.Description)
	if !key.Enabled {
		return "Nothing to do: " + name + ", was already disabled.", nil
	}
	for _, edge := range edges {
		switch identity, err := backendIdentity(ctx, edge); {
		case err != nil:
			return "", fmt.Errorf("the key stays enabled, since %s cannot be asked which key it uses: %w", edge.URL, err)
		case identity == key.Identity.ID:
			return "", fmt.Errorf("%s still uses %s, so it stays enabled. Give that edge its new key and run caddy reload --force, "+
				"or restart it if the key is in a variable", edge.URL, name)
		}
	}
	if err := a.disable(ctx, key.ID); err != nil {
		return "", err
	}
	return "Disabled " + name + ".", nil
}

var uuid = regexp.MustCompile(`^[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$`)

func (a admin) findKey(ctx context.Context, id string) (tenant.ListedKey, error) {
	keys, err := a.api.Keys(ctx)
	if refusal, ok := errors.AsType[*tenant.Refusal](err); ok && strings.Contains(refusal.Message, "Cannot query field") {
		return tenant.ListedKey{}, errors.New("the engine is older than 2.2, and does not list its keys; use its disableApiKey mutation")
	} else if err != nil {
		return tenant.ListedKey{}, a.explain(ctx, err)
	}
	if i := slices.IndexFunc(keys, func(key tenant.ListedKey) bool { return strings.EqualFold(key.ID, id) }); i >= 0 {
		return keys[i], nil
	}
	if !uuid.MatchString(id) { // it may be the token
		id = secret.Quote(id)
	}
	return tenant.ListedKey{}, fmt.Errorf("the engine has no key with the id %s, or CONTEMBER_ADMIN_TOKEN may not see it; "+
		"create-key and check both print a key's id", id)
}

// backendIdentity asks the engine, through an edge, who an anonymous caller is.
func backendIdentity(ctx context.Context, edge *tenant.API) (string, error) {
	var data struct{ Me struct{ ID string } }
	err := edge.Call(ctx, `{ me { id } }`, nil, nil, &data)
	switch _, refused := errors.AsType[*tenant.Refusal](err); {
	case refused:
		return "", fmt.Errorf("%w. The edge must add a key that the engine accepts; run check on it", err)
	case err != nil:
		return "", fmt.Errorf("%w. %s", err, edge.Remedy(err))
	case data.Me.ID == "":
		return "", errors.New("its reply names no identity")
	}
	return data.Me.ID, nil
}
