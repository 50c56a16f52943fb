package tenant

import (
	"context"
	"time"
)

// ListedKey is a permanent API key, as an administrator sees it.
type ListedKey struct {
	ID, Description       string
	Enabled               bool
	CreatedAt, LastUsedAt time.Time

	// A key cannot ask for its own id. Its identity's is what "me { id }" gives it.
	Identity Identity
}

// Keys returns the global keys and those of every project, without their rights. It
// needs engine 2.2.
func (api *API) Keys(ctx context.Context) ([]ListedKey, error) { return api.listKeys(ctx, "id") }

// KeysWithRights is Keys with whole identities, which cost the engine several queries each.
func (api *API) KeysWithRights(ctx context.Context) ([]ListedKey, error) {
	return api.listKeys(ctx, "id roles projects { project { slug } memberships { role variables { name values } } }")
}

// GlobalKeys is Keys without those of projects. The engine shows none to a token that may not list them.
func (api *API) GlobalKeys(ctx context.Context) ([]ListedKey, error) {
	var data struct{ GlobalAPIKeys []ListedKey }
	err := api.Call(ctx, `{ globalApiKeys { id description enabled createdAt } }`, nil, nil, &data)
	return data.GlobalAPIKeys, err
}

func (api *API) listKeys(ctx context.Context, identityFields string) ([]ListedKey, error) {
	var data struct {
		GlobalAPIKeys []ListedKey
		Projects      []struct{ APIKeys []ListedKey }
	}
	err := api.Call(ctx, `{ globalApiKeys { ...key } projects { apiKeys { ...key } } }
		fragment key on ApiKey { id description enabled createdAt lastUsedAt identity { `+identityFields+` } }`, nil, nil, &data)
	keys := data.GlobalAPIKeys
	for _, project := range data.Projects {
		keys = append(keys, project.APIKeys...)
	}
	return keys, err
}
