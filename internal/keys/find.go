package keys

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

func findKey(keys []tenant.ListedKey, id string) (key tenant.ListedKey, found bool) {
	if i := slices.IndexFunc(keys, func(key tenant.ListedKey) bool { return strings.EqualFold(key.ID, id) }); i >= 0 {
		return keys[i], true
	}
	return key, false
}

var uuid = regexp.MustCompile(`^[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$`)

// unknownKey returns the error for an id that the engine does not list. It names those of
// candidates that an edge may have had, since check shows only the key that one has now.
func unknownKey(id string, candidates []tenant.ListedKey) error {
	if !uuid.MatchString(id) { // it may be the token
		id = secret.Quote(id)
	}
	slices.SortStableFunc(candidates, func(a, b tenant.ListedKey) int { return b.CreatedAt.Compare(a.CreatedAt) })
	var likely, others []string
	for _, key := range candidates {
		name := fmt.Sprintf("%s (%q, made %s)", key.ID, key.Description, key.CreatedAt.UTC().Format(time.RFC3339))
		switch _, administrative := key.Identity.Rights(); {
		case administrative != nil:
		case key.Description == DefaultDescription:
			likely = append(likely, name)
		default:
			others = append(others, name)
		}
	}
	return fmt.Errorf("the engine has no key with the id %s, or CONTEMBER_ADMIN_TOKEN may not see it. Keys that you may mean, "+
		"the likeliest first: %s", id, tenant.List(append(likely, others...)))
}

// leftBehind returns the enabled keys that no edge uses, and that are described like one that an
// edge does use. If no edge can be asked, it returns all enabled keys.
func leftBehind(ctx context.Context, keys []tenant.ListedKey, edges []*tenant.API) []tenant.ListedKey {
	var inUse, descriptions []string
	for _, edge := range edges {
		identity, _ := backendIdentity(ctx, edge) // this is only for a hint
		if i := slices.IndexFunc(keys, func(key tenant.ListedKey) bool { return key.Identity.ID == identity }); i >= 0 {
			inUse, descriptions = append(inUse, keys[i].ID), append(descriptions, keys[i].Description)
		}
	}
	return slices.DeleteFunc(slices.Clone(keys), func(key tenant.ListedKey) bool {
		return !key.Enabled || slices.Contains(inUse, key.ID) || inUse != nil && !slices.Contains(descriptions, key.Description)
	})
}
