package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// addMembership replaces any that the project has for the same role.
func (m *Maker) addMembership(slug string, membership tenant.Membership) {
	if i := slices.IndexFunc(m.memberships[slug], func(other tenant.Membership) bool { return other.Role == membership.Role }); i >= 0 {
		m.memberships[slug][i] = membership
	} else {
		m.memberships[slug] = append(m.memberships[slug], membership)
	}
}

// copyKey adds the rights and the description of the key that --like names. It may be
// a disabled one, which the new key is to bring back.
func (m *Maker) copyKey(ctx context.Context) error {
	keys, err := m.listKeys(ctx)
	if err != nil {
		return err
	}
	model, found := findKey(keys, m.like)
	if !found {
		return unknownKey(m.like, keys)
	}
	switch _, administrative := model.Identity.Rights(); {
	case model.Identity.Roles == nil:
		return errors.New("CONTEMBER_ADMIN_TOKEN may not see that key's roles; it needs the super_admin role")
	case administrative != nil:
		return fmt.Errorf("that key has an administrative role (%s), and every visitor gets the key's rights; use --login "+
			"and --project in place of --like", tenant.List(administrative))
	}
	m.description = cmp.Or(m.description, &model.Description)
	m.roles = append(m.roles, model.Identity.Roles...)
	slices.Sort(m.roles)
	m.roles = slices.Compact(m.roles)
	for _, project := range model.Identity.Projects {
		for _, membership := range project.Memberships {
			m.addMembership(project.Project.Slug, membership)
		}
	}
	return nil
}

// Rights names the roles of the key that Make has made.
func (m *Maker) Rights() string {
	rights := slices.Clone(m.roles)
	for _, slug := range slices.Sorted(maps.Keys(m.memberships)) {
		for _, membership := range m.memberships[slug] {
			rights = append(rights, membership.Role+" in "+slug)
		}
	}
	return m.api.Redact(cmp.Or(strings.Join(rights, ", "), "none"))
}
