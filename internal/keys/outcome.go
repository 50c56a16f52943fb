package keys

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// The engine makes a change before it writes the audit entry, and a reply can get lost. So
// after any error but a refusal, only its list of keys tells what a mutation has done. Even
// that list is final only if the engine has answered: it may still be waiting for its database.

const rootTokensHint = "Engine 2.2 fails after each change that is made with one of its CONTEMBER_ROOT_TOKENS; " +
	"if CONTEMBER_ADMIN_TOKEN is such a one, use its CONTEMBER_ROOT_TOKEN or another stored token"

func hadNoEffect(err error) bool { return errors.Is(err, errRefused) || tenant.IsRefused(err) }

// disable returns an error, which says what state the key is in, unless the key is known to be disabled.
// passedOver is an error of the engine's despite which it is.
func (a admin) disable(ctx context.Context, id string) (passedOver, err error) {
	_, err = a.mutate(ctx, `mutation($id: String!) { result: disableApiKey(id: $id) { `+outcome+` } }`, map[string]any{"id": id})
	if err == nil {
		return nil, nil
	}
	stillEnabled := fmt.Errorf("key %s is still enabled, so run disable-key with that id once this is mended: %w", id, err)
	if hadNoEffect(err) {
		return nil, stillEnabled
	}
	keys, _ := a.api.Keys(context.WithoutCancel(ctx)) // a list that fails lacks the key
	switch key, isListed := findKey(keys, id); {
	case !isListed:
		return nil, fmt.Errorf("key %s may or may not be disabled, and the engine cannot be asked which. "+
			"Run disable-key with that id, which says so if it is, once this is mended: %w", id, err)
	case key.Enabled && tenant.MayStillRun(err):
		return nil, fmt.Errorf("key %s is listed as enabled, but the change may still take effect. "+
			"Run disable-key with that id, which says so if it has, once this is mended: %w", id, err)
	case key.Enabled:
		return nil, stillEnabled
	default:
		return err, nil
	}
}

// afterFailedCreate says whether a key with a description has joined those that the engine had before. It
// does not disable such a key, which may be that of another run at the same moment.
func (a admin) afterFailedCreate(ctx context.Context, failure error, description string, before []tenant.ListedKey) string {
	lookLater := fmt.Sprintf("Once this is mended, create-key --like unknown lists the keys with their times: if one named %q was made at about %s, "+
		"nobody has its token, so disable it with disable-key.", description, time.Now().UTC().Format(time.RFC3339))
	if len(before) == 0 { // every key would look new, the edge's own too
		return "A key may have been made all the same, or may still be. The engine had not listed its keys, for which CONTEMBER_ADMIN_TOKEN " +
			"needs the super_admin role, so a new one cannot be told from those in use. " + lookLater
	}
	keys, err := a.api.GlobalKeys(ctx)
	if err != nil {
		return "A key may have been made all the same, or may still be, and the engine cannot be asked. " + lookLater
	}
	var made []string
	for _, key := range keys {
		_, isOld := findKey(before, key.ID)
		if key.Enabled && key.Description == description && !isOld {
			made = append(made, fmt.Sprintf("%s (made %s)", key.ID, key.CreatedAt.UTC().Format(time.RFC3339)))
		}
	}
	switch {
	case made != nil:
		return "A key was made all the same, and is enabled: " + tenant.List(made) + ". Nobody has its token, unless another create-key " +
			"ran at the same moment. Disable it with disable-key, and run this again. " + rootTokensHint + "."
	case tenant.MayStillRun(failure):
		return "The engine lists no new key yet, but the change may still take effect. " + lookLater
	default:
		return "The engine lists no new key, so run this again once that is mended."
	}
}
