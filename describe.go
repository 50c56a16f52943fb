package contember

import (
	"cmp"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/lint"
	"github.com/caddy-contember/caddy-contember/internal/setting"
)

// describeHandler is a lint.Describe.
func describeHandler(handler caddyhttp.MiddlewareHandler) (*lint.Edge, *lint.Trust) {
	switch h := handler.(type) {
	case *ClientHandler:
		trust := h.trustOptions().describe()
		if h.TrustPrivate {
			trust.Options = append(trust.Options, "trust_private")
		}
		return nil, trust
	case *Handler:
		edge := &lint.Edge{
			Keyed:            h.APIKey != "",
			Seals:            h.APIKey != "" && h.Sessions != sessionsPlain,
			Headers:          []string{headerClientIP, headerClientUserAgent, cmp.Or(h.CountryHeader, headerCountry), headerForwardedFor, headerUserAgent},
			SetsTrustPrivate: h.TrustPrivate != nil,
		}
		if edge.Keyed {
			edge.Headers = append(edge.Headers, headerAuthorization)
		}
		trust := h.trustOptions().describe()
		trust.NeedsTrustedPeer = trust.NeedsTrustedPeer || h.UserAgentFrom != "" || h.CountryFrom != ""
		if h.TrustPrivate != nil && *h.TrustPrivate { // off may be contember_proxy's preset
			trust.Options = append(trust.Options, "trust_private")
		}
		return edge, trust
	default:
		return nil, nil
	}
}

func (o trustOptions) describe() *lint.Trust {
	trust := &lint.Trust{
		NeedsTrustedPeer: o.TrustedHops != 0 || o.ClientIPHeader != "",
		HasProxies: o.TrustPrivate || o.TrustedProxiesSourceRaw != nil || slices.ContainsFunc(o.TrustedProxies, func(item string) bool {
			ranges, _, _ := setting.Ranges(item) // Provision reports any error
			return len(ranges) > 0
		}),
	}
	for option, written := range map[string]bool{
		"trusted_proxies": o.TrustedProxies != nil, "trusted_proxies_source": o.TrustedProxiesSourceRaw != nil,
		"client_ip_header": o.ClientIPHeader != "", "trusted_hops": o.TrustedHops != 0,
	} {
		if written {
			trust.Options = append(trust.Options, option)
		}
	}
	slices.Sort(trust.Options)
	return trust
}
