// Package keys makes and disables backend keys for the edge.
package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// Options say what key to make.
type Options struct {
	Engine      string // base URL
	AdminToken  string
	Timeout     time.Duration // of each call
	Like        string        // the id of a key whose rights are copied; Login and Projects add to them
	Login       bool
	Projects    []string // each as slug:role
	Description *string  // nil for that of Like, or else DefaultDescription
}

// DefaultDescription names a key that was given no name.
const DefaultDescription = "caddy-contember"

// Key is a key that the engine has made.
type Key struct {
	ID, Token string
	Identity  struct{ ID string }
}

// Maker makes the key that its Options describe.
type Maker struct {
	admin
	like        string
	description *string
	roles       []string
	memberships map[string][]tenant.Membership // by project
}

// New checks options, and makes no call.
func New(options Options) (*Maker, error) {
	api, err := tenant.NewAdmin(options.Engine, options.AdminToken, options.Timeout)
	if err != nil {
		return nil, err
	}
	if !options.Login && len(options.Projects) == 0 && options.Like == "" {
		return nil, errors.New("the key would have no role; give --login, --project <slug>:<role> or --like <id>")
	}
	m := &Maker{
		admin: admin{api}, like: options.Like, description: options.Description,
		roles: []string{}, memberships: make(map[string][]tenant.Membership),
	}
	if options.Login {
		m.roles = append(m.roles, "login")
	}
	for _, membership := range options.Projects {
		slug, role, _ := strings.Cut(membership, ":")
		switch {
		case slug == "" || role == "":
			return nil, fmt.Errorf("--project takes <slug>:<role>, such as blog:public, not %s", secret.Quote(membership))
		case tenant.IsAdministrative(role, true) || tenant.IsAdministrative(role, false):
			return nil, fmt.Errorf("%s is an administrative role, and every visitor gets the key's rights; choose a public role", role)
		}
		m.addMembership(slug, tenant.Membership{Role: role, Variables: []tenant.Variable{}})
	}
	return m, nil
}

// Make creates the key and hands it to deliver. If anything fails once the key
// exists, deliver included, the key is disabled.
func (m *Maker) Make(ctx context.Context, deliver func(Key) error) error {
	if err := m.make(ctx, deliver); err != nil {
		return errors.New(m.api.Redact(err.Error()))
	}
	return nil
}

func (m *Maker) make(ctx context.Context, deliver func(Key) error) error {
	if m.like != "" {
		if err := m.copyKey(ctx); err != nil {
			return err
		}
	}
	slugs := slices.Sorted(maps.Keys(m.memberships))
	for _, slug := range slugs {
		if err := m.findRoles(ctx, slug); err != nil {
			return err
		}
	}
	// An interrupt must not cut off this call, or the id of the key would be lost.
	key, err := m.create(context.WithoutCancel(ctx))
	if err != nil {
		return err
	}
	if err = m.finish(ctx, key, slugs, deliver); err == nil {
		return nil
	}
	if _, failure := m.disable(context.WithoutCancel(ctx), key.ID); failure != nil {
		return fmt.Errorf("%w; the half-made %w", err, failure)
	}
	return fmt.Errorf("%w; the half-made key %s was disabled", err, key.ID)
}

// finish has the steps after which a failure leaves a half-made key.
func (m *Maker) finish(ctx context.Context, key Key, slugs []string, deliver func(Key) error) error {
	for _, slug := range slugs {
		if err := m.join(ctx, key, slug); err != nil {
			return err
		}
	}
	if !secret.IsToken(key.Token) {
		return errors.New("the engine's reply has no token")
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return deliver(key)
}

// findRoles checks a project and its roles before the key is made. Otherwise each typing
// error would leave a disabled key in the engine.
func (m *Maker) findRoles(ctx context.Context, slug string) error {
	var data struct {
		ProjectBySlug *struct{ Roles []struct{ Name string } }
	}
	if err := m.call(ctx, `query($slug: String!) { projectBySlug(slug: $slug) { roles { name } } }`, map[string]any{"slug": slug}, &data); err != nil {
		return err
	}
	if data.ProjectBySlug == nil {
		return fmt.Errorf("the engine has no project %s, or CONTEMBER_ADMIN_TOKEN may not see it", secret.Quote(slug))
	}
	var known []string
	for _, role := range data.ProjectBySlug.Roles {
		if !tenant.IsAdministrative(role.Name, true) {
			known = append(known, role.Name)
		}
	}
	for _, membership := range m.memberships[slug] {
		if role := membership.Role; !slices.Contains(known, role) {
			return fmt.Errorf("the project %q has no role %s; deploy its schema first, or choose from: %s", slug, secret.Quote(role), tenant.List(known))
		}
	}
	return nil
}

func (m *Maker) create(ctx context.Context) (Key, error) {
	before, err := m.api.GlobalKeys(ctx)
	if err != nil && !tenant.IsRefused(err) { // the mutation names the cause of a refusal better
		return Key{}, m.explain(ctx, err)
	}
	description := *cmp.Or(m.description, new(DefaultDescription))
	key, err := m.mutate(ctx, `mutation($description: String!, $roles: [String!]) {
		result: createGlobalApiKey(description: $description, roles: $roles, options: {trustForwardedClientInfo: true}) {
			`+outcome+` result { apiKey { id token identity { id } } }
		}
	}`, map[string]any{"description": description, "roles": m.roles})
	if refusal, ok := errors.AsType[*tenant.Refusal](err); ok && strings.Contains(refusal.Message, `Unknown argument "options"`) {
		return Key{}, errors.New("the engine is older than 2.2, and has no flagged keys. Upgrade it, or use an ordinary key " +
			"such as its CONTEMBER_LOGIN_TOKEN and set 'forwarder off' on the edge")
	}
	if err != nil && !hadNoEffect(err) {
		return Key{}, fmt.Errorf("%w %s", err, m.afterFailedCreate(ctx, err, description, before))
	}
	return key, err
}

func (m *Maker) join(ctx context.Context, key Key, slug string) error {
	_, err := m.mutate(ctx, `mutation($slug: String!, $identity: String!, $memberships: [MembershipInput!]!) {
		result: addProjectMember(projectSlug: $slug, identityId: $identity, memberships: $memberships) { `+outcome+` }
	}`, map[string]any{"slug": slug, "identity": key.Identity.ID, "memberships": m.memberships[slug]})
	if err != nil {
		return fmt.Errorf("adding the key to the project %q: %w", slug, err)
	}
	return nil
}
