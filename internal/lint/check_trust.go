package lint

import (
	"reflect"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Trust describes the options by which a contember or contember_client handler finds
// the client.
type Trust struct {
	Options          []string // those of them that are written
	HasProxies       bool     // they trust some address
	NeedsTrustedPeer bool     // the handler has an option that does nothing otherwise
}

// trustCheck finds options of an edge that have no effect.
type trustCheck struct {
	server *caddyhttp.Server

	// By edge: the handlers that find the client of its requests, which may be itself.
	resolvers map[*handler]handlerSet
}

func newTrustCheck(server *caddyhttp.Server) *trustCheck {
	return &trustCheck{server: server, resolvers: make(map[*handler]handlerSet)}
}

func (c *trustCheck) arrive(h *handler, r sampleRequest) {
	if h.edge == nil {
		return
	}
	if c.resolvers[h] == nil {
		c.resolvers[h] = handlerSet{}
	}
	if r.resolver != nil {
		c.resolvers[h][r.resolver] = true
	} else {
		c.resolvers[h][h] = true
	}
}

func (c *trustCheck) warnings() (warnings []string) {
	for edge, resolvers := range c.resolvers {
		effective, alwaysAfterClient := Trust{NeedsTrustedPeer: edge.trust.NeedsTrustedPeer}, true
		for resolver := range resolvers {
			effective.HasProxies = effective.HasProxies || resolver.trust.HasProxies
			alwaysAfterClient = alwaysAfterClient && resolver.edge == nil
		}
		if alwaysAfterClient && edge.trust.Options != nil {
			warnings = append(warnings, "contember_client has already found the client, so these options of the later handler are unused: "+
				strings.Join(edge.trust.Options, ", ")+". Move them to contember_client.")
		} else {
			warnings = append(warnings, NobodyTrusted(c.server, &effective))
		}
	}
	return warnings
}

// NobodyTrusted returns a warning if options need a trusted peer and there can be none,
// or else "".
func NobodyTrusted(server *caddyhttp.Server, trust *Trust) string {
	if !trust.NeedsTrustedPeer || trust.HasProxies || server == nil || serverMayTrust(server) {
		return ""
	}
	return "trusted_hops, client_ip_header, user_agent_from and country_from apply only to trusted peers, " +
		"and there are none; list your proxies in trusted_proxies"
}

// serverMayTrust reports false if a server is sure to trust no proxy. Once Caddy has
// loaded that setting, it is only in a private field.
func serverMayTrust(server *caddyhttp.Server) bool {
	source := reflect.ValueOf(server).Elem().FieldByName("trustedProxies")
	return server.TrustedProxiesUnix || server.TrustedProxiesRaw != nil || !source.IsValid() || !source.IsZero()
}
