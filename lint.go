package contember

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/lint"
	"github.com/caddy-contember/caddy-contember/internal/setting"
)

// lintSettings is a lint.SettingsOf.
func lintSettings(handler caddyhttp.MiddlewareHandler) *lint.Settings {
	switch h := handler.(type) {
	case *ClientHandler:
		return h.trustOptions().lintSettings(h.TrustPrivate)
	case *Handler:
		trustsPrivate := h.TrustPrivate != nil && *h.TrustPrivate // off may be contember_proxy's preset
		s := h.trustOptions().lintSettings(trustsPrivate)
		s.NeedsTrustedPeer = s.NeedsTrustedPeer || h.UserAgentFrom != "" || h.CountryFrom != ""
		s.IsEdge = true
		s.Keyed = h.APIKey != ""
		s.Seals = s.Keyed && h.Sessions != sessionsPlain
		s.Cookie = h.Sessions == sessionsCookie
		s.HasPresets = h.TrustPrivate != nil && (h.ClientTokens != "" || !s.Keyed)
		s.Headers = []string{headerClientIP, headerClientUserAgent, cmp.Or(h.CountryHeader, headerCountry), headerForwardedFor, headerUserAgent}
		if s.Keyed {
			s.Headers = append(s.Headers, headerAuthorization)
			s.HoldsKey = h.holdsKey
			s.APIKey = h.APIKey
			s.SecretFiles = h.secretFiles()
		}
		return s
	default:
		return nil
	}
}

func (h *Handler) secretFiles() (files []lint.SecretFile) {
	options := h.secretOptions()
	for _, option := range slices.Sorted(maps.Keys(options)) {
		for _, path := range setting.Files(options[option]...) {
			files = append(files, lint.SecretFile{Option: option, Path: path})
		}
	}
	return files
}

// holdsKey takes a value as it is written in the config. h may be unprovisioned.
func (h *Handler) holdsKey(value string) bool {
	key, err := setting.Token(h.APIKey)
	expanded, _ := setting.Expand(value) // it may have other placeholders too
	return err == nil && strings.Contains(expanded, key)
}

func (o trustOptions) lintSettings(trustPrivateWritten bool) *lint.Settings {
	listsRanges := slices.ContainsFunc(o.TrustedProxies, func(item string) bool {
		ranges, _, _ := setting.Ranges(item) // Provision reports any error
		return len(ranges) > 0
	})
	s := &lint.Settings{
		NeedsTrustedPeer: o.TrustedHops != 0 || o.ClientIPHeader != "",
		HasProxies:       o.TrustPrivate || o.TrustedProxiesSourceRaw != nil || listsRanges,
	}
	for option, written := range map[string]bool{
		"trusted_proxies":        o.TrustedProxies != nil,
		"trusted_proxies_source": o.TrustedProxiesSourceRaw != nil,
		"trust_private":          trustPrivateWritten,
		"client_ip_header":       o.ClientIPHeader != "",
		"trusted_hops":           o.TrustedHops != 0,
	} {
		if written {
			s.TrustOptions = append(s.TrustOptions, option)
		}
	}
	slices.Sort(s.TrustOptions)
	return s
}
