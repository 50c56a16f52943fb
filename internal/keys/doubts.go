package keys

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// doubts returns the signs that key is not one that the edges have left behind. inUse
// has the identity of each edge's key, by the edge's URL.
func doubts(key tenant.ListedKey, keys []tenant.ListedKey, inUse map[string]string) (found []string) {
	add := func(format string, args ...any) { found = append(found, fmt.Sprintf(format, args...)) }
	if len(inUse) == 0 {
		add("no --edge was given, so an edge may still use this key")
	}
	rights, administrative := key.Identity.Rights()
	if administrative != nil {
		add("it has an administrative role: %s", tenant.List(administrative))
	}
	for _, edge := range slices.Sorted(maps.Keys(inUse)) {
		i := slices.IndexFunc(keys, func(other tenant.ListedKey) bool { return other.Identity.ID == inUse[edge] })
		if i < 0 {
			add("the key that %s uses is none of this engine's, so the two cannot be compared", edge)
			continue
		}
		current := keys[i]
		if key.CreatedAt.After(current.CreatedAt) {
			add("it is newer than the key that %s uses", edge)
		}
		if key.Description != current.Description {
			add("the key that %s uses has another description: %q", edge, current.Description)
		}
		kept, _ := current.Identity.Rights()
		if lost := slices.DeleteFunc(slices.Clone(rights), func(right string) bool { return slices.Contains(kept, right) }); len(lost) > 0 {
			add("it has rights that the key of %s lacks: %s", edge, tenant.List(lost))
		}
	}
	return found
}

// describe returns the lines by which an operator can recognise key.
func describe(key tenant.ListedKey) []string {
	rights, _ := key.Identity.Rights()
	lastUsed := "never"
	if !key.LastUsedAt.IsZero() {
		lastUsed = key.LastUsedAt.UTC().Format(time.RFC3339)
	}
	return []string{
		"Key:         " + key.ID,
		"Description: " + key.Description,
		"Rights:      " + tenant.List(rights),
		"Made:        " + key.CreatedAt.UTC().Format(time.RFC3339),
		"Last used:   " + lastUsed,
	}
}
