package tenant

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// IsAdministrative reports whether a role is a built-in one that no visitor may have.
func IsAdministrative(role string, inProject bool) bool {
	if inProject {
		return slices.Contains([]string{"admin", "content_admin", "deployer"}, role)
	}
	return slices.Contains([]string{"super_admin", "project_admin", "project_creator", "entrypoint_deployer"}, role)
}

// List names a few items on one line, and counts the rest.
func List(items []string) string {
	const most = 5
	if len(items) > most {
		return fmt.Sprintf("%s, and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return cmp.Or(strings.Join(items, ", "), "none")
}
