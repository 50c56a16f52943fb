package tenant

import "context"

// ListedKey is a permanent API key, as an administrator sees it.
type ListedKey struct {
	ID, Description string
	Enabled         bool

	// A key cannot ask for its own id. This is what "me { id }" gives it.
	Identity struct{ ID string }
}

// Keys returns the global keys and those of every project. It needs engine 2.2.
func (api *API) Keys(ctx context.Context) ([]ListedKey, error) {
	var data struct {
		GlobalAPIKeys []ListedKey
		Projects      []struct{ APIKeys []ListedKey }
	}
	err := api.Call(ctx, `{ globalApiKeys { ...key } projects { apiKeys { ...key } } }
		fragment key on ApiKey { id description enabled identity { id } }`, nil, nil, &data)
	keys := data.GlobalAPIKeys
	for _, project := range data.Projects {
		keys = append(keys, project.APIKeys...)
	}
	return keys, err
}
