package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// admin calls the engine with the administrator's token.
type admin struct{ api *tenant.API }

func (a admin) listKeys(ctx context.Context) ([]tenant.ListedKey, error) {
	keys, err := a.api.KeysWithRights(ctx)
	if refusal, ok := errors.AsType[*tenant.Refusal](err); ok && strings.Contains(refusal.Message, "Cannot query field") {
		return nil, errors.New("the engine is older than 2.2, and does not list its keys; use its own mutations, such as disableApiKey")
	}
	return keys, a.explain(ctx, err)
}

const outcome = "ok error { developerMessage }"

// errRefused is for a mutation that answers ok: false.
var errRefused = errors.New("the engine refuses")

// mutate runs a mutation that has the alias "result", and returns any key in it.
func (a admin) mutate(ctx context.Context, query string, variables map[string]any) (Key, error) {
	var data struct {
		Result struct {
			OK     bool
			Error  struct{ DeveloperMessage string }
			Result struct{ APIKey Key }
		}
	}
	if err := a.call(ctx, query, variables, &data); err != nil {
		return Key{}, err
	}
	if !data.Result.OK {
		return Key{}, fmt.Errorf("%w: %s", errRefused, cmp.Or(data.Result.Error.DeveloperMessage, "it gives no reason"))
	}
	return data.Result.Result.APIKey, nil
}

func (a admin) call(ctx context.Context, query string, variables map[string]any, data any) error {
	return a.explain(ctx, a.api.Call(ctx, query, variables, nil, data))
}

// explain adds a remedy to any error of a call.
func (a admin) explain(ctx context.Context, err error) error {
	switch _, refused := errors.AsType[*tenant.Refusal](err); {
	case err == nil || ctx.Err() != nil:
		return err
	case refused:
		return fmt.Errorf("the engine refuses: %w; CONTEMBER_ADMIN_TOKEN needs the super_admin role, and --engine must be the engine's own URL", err)
	default:
		return fmt.Errorf("%w. %s", err, a.api.Remedy(err))
	}
}
