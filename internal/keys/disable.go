package keys

import (
	"context"
	"errors"
	"fmt"
	"slices"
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

	// Confirm is called if it is in doubt whether the operator means this key. It gets the
	// lines that describe the key, and the doubts.
	Confirm func(key, doubts []string) bool
}

// Disable disables a key, unless an edge may still use it or it is the administrator's
// own. It returns a sentence that says what it has done.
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
	done, err := admin{engine}.disableUnused(ctx, options, edges)
	if err != nil {
		return "", errors.New(engine.Redact(err.Error()))
	}
	return engine.Redact(done), nil
}

func (a admin) disableUnused(ctx context.Context, options DisableOptions, edges []*tenant.API) (string, error) {
	keys, err := a.listKeys(ctx)
	if err != nil {
		return "", err
	}
	key, found := findKey(keys, options.ID)
	if !found {
		return "", unknownKey(options.ID, leftBehind(ctx, keys, edges))
	}
	name := fmt.Sprintf("the key %s, %q", key.ID, key.Description)
	if !key.Enabled {
		return "Nothing to do: " + name + ", was already disabled.", nil
	}
	if own, err := a.isOwn(ctx, key); err != nil {
		return "", err
	} else if own {
		return "", fmt.Errorf("%s, is that of CONTEMBER_ADMIN_TOKEN, so it stays enabled: the engine cannot enable a key again. "+
			"To retire it, run this with another super_admin token", name)
	}
	inUse := make(map[string]string)
	for _, edge := range edges {
		switch inUse[edge.URL], err = backendIdentity(ctx, edge); {
		case err != nil:
			return "", fmt.Errorf("the key stays enabled, since %s cannot be asked which key it uses: %w", edge.URL, err)
		case inUse[edge.URL] == key.Identity.ID:
			return "", fmt.Errorf("%s still uses %s, so it stays enabled. Give that edge its new key and reload it: with caddy reload --force, "+
				"or under systemd with systemctl reload caddy. Restart it if the key is in a variable or a systemd credential, "+
				"and in Docker Compose recreate its container", edge.URL, name)
		}
	}
	if doubts := doubts(key, keys, inUse); doubts != nil && !options.Confirm(a.redact(describe(key)), a.redact(doubts)) {
		return "", fmt.Errorf("%s, stays enabled", name)
	}
	switch passedOver, err := a.disable(ctx, key.ID); {
	case err != nil:
		return "", fmt.Errorf("the %w", err)
	case passedOver != nil:
		return fmt.Sprintf("Disabled %s, as the engine's list confirms. Its audit log may lack that, since %v %s.", name, passedOver, rootTokensHint), nil
	default:
		return "Disabled " + name + ".", nil
	}
}

// isOwn reports whether key is the administrator's token. The root key shares its identity
// with the root person, whose session is not that key.
func (a admin) isOwn(ctx context.Context, key tenant.ListedKey) (bool, error) {
	type session struct{ IsCurrent bool }
	var data struct {
		Me struct {
			ID       string
			Sessions []session
		}
	}
	err := a.call(ctx, `{ me { id sessions { isCurrent } } }`, nil, &data)
	return data.Me.ID == key.Identity.ID && !slices.Contains(data.Me.Sessions, session{IsCurrent: true}), err
}

func (a admin) redact(lines []string) []string {
	for i, line := range lines {
		lines[i] = a.api.Redact(line)
	}
	return lines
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
