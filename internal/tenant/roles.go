package tenant

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Identity is whom a token stands for.
type Identity struct {
	ID       string
	Roles    []string // the global ones; nil if the caller may not see them
	Projects []struct {
		Project     struct{ Slug string }
		Memberships []Membership
	}
}

// Membership is a role in a project. Its variables say to which rows the role applies.
type Membership struct {
	Role      string     `json:"role"`
	Variables []Variable `json:"variables"`
}

// Variable is one of a Membership.
type Variable struct {
	Name   string   `json:"name"`
	Values []string `json:"values"`
}

// Rights names each role of the identity, and each value of a role's variables. The
// second result has the roles that are administrative.
func (identity Identity) Rights() (all, administrative []string) {
	add := func(role, where string) {
		all = append(all, role+where)
		if IsAdministrative(role, where != "") {
			administrative = append(administrative, role+where)
		}
	}
	for _, role := range identity.Roles {
		add(role, "")
	}
	for _, project := range identity.Projects {
		for _, membership := range project.Memberships {
			where := " in " + project.Project.Slug
			add(membership.Role, where)
			for _, variable := range membership.Variables {
				for _, value := range variable.Values {
					all = append(all, membership.Role+where+" for "+variable.Name+"="+value)
				}
			}
		}
	}
	return all, administrative
}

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
