package keys

import (
	"context"
	"errors"
	"fmt"
	"time"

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
	keys, err := a.listKeys(ctx)
	if err != nil {
		return "", err
	}
	key, err := findKey(keys, id)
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
