package tenant

import "slices"

// IsAdministrative reports whether a role is a built-in one that no visitor may have.
func IsAdministrative(role string, inProject bool) bool {
	if inProject {
		return slices.Contains([]string{"admin", "content_admin", "deployer"}, role)
	}
	return slices.Contains([]string{"super_admin", "project_admin", "project_creator", "entrypoint_deployer"}, role)
}
