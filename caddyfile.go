package contember

import (
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/setting"
)

func init() {
	httpcaddyfile.RegisterHandlerDirective("contember", parseCaddyfile)
	httpcaddyfile.RegisterDirectiveOrder("contember", httpcaddyfile.Before, "respond")
}

func parseCaddyfile(helper httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	h := new(Handler)
	return h, h.UnmarshalCaddyfile(helper.Dispenser)
}

// UnmarshalCaddyfile sets up the handler from Caddyfile tokens. Syntax:
//
//	contember [<matcher>] {
//		api_key                <token>
//		client_tokens          replace|pass
//		trusted_proxies        <ranges...>
//		trusted_proxies_source <module> ...
//		trust_private          on|off
//		client_ip_header       <name>
//		forwarder              <user-agent>|off
//		country_from           <header>
//		country                <placeholder>
//		country_header         <name>
//		sessions               sealed|cookie|plain
//		session_secret         <current> [<old>...]
//	}
//
// Only trusted_proxies may be repeated.
func (h *Handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	// d.ArgErr is avoided throughout: it quotes the token, which may be a secret.
	d.Next()
	if d.NextArg() {
		return d.Err("contember takes a matcher and no other argument; options go in its block")
	}
	seen := make(map[string]bool)
	for d.NextBlock(0) {
		option := d.Val()
		if seen[option] && option != "trusted_proxies" {
			return d.Errf("%s: is set twice", option)
		}
		seen[option] = true
		if err := h.unmarshalOption(d, option); err != nil {
			return err
		}
	}
	return nil
}

func (h *Handler) unmarshalOption(d *caddyfile.Dispenser, option string) error {
	if option == "trusted_proxies_source" {
		return h.unmarshalSource(d)
	}
	var trustPrivate string
	single := map[string]*string{
		"api_key":          &h.APIKey,
		"client_tokens":    &h.ClientTokens,
		"trust_private":    &trustPrivate,
		"client_ip_header": &h.ClientIPHeader,
		"forwarder":        &h.Forwarder,
		"country_from":     &h.CountryFrom,
		"country":          &h.Country,
		"country_header":   &h.CountryHeader,
		"sessions":         &h.Sessions,
	}[option]
	list := map[string]*[]string{
		"trusted_proxies": &h.TrustedProxies,
		"session_secret":  &h.SessionSecret,
	}[option]
	if single == nil && list == nil {
		return d.Errf("unknown option %s", secret.Quote(option))
	}

	args := d.RemainingArgs()
	if len(args) > 1 && strings.EqualFold(args[0], "Bearer") && (option == "api_key" || option == "session_secret") {
		args = args[1:]
	}
	switch {
	case d.NextBlock(d.Nesting()):
		return d.Errf("%s: takes no block", option)
	case len(args) == 0 || single != nil && args[0] == "":
		return d.Errf("%s: needs a value", option)
	case list != nil:
		*list = append(*list, args...)
	case len(args) > 1:
		return d.Errf("%s: takes one value, not %d", option, len(args))
	default:
		*single = args[0]
	}

	if trustPrivate != "" {
		if err := setting.Word(option, trustPrivate, "on", "off"); err != nil {
			return d.WrapErr(err)
		}
		h.TrustPrivate = new(trustPrivate == "on")
	}
	return nil
}

func (h *Handler) unmarshalSource(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return d.Err("trusted_proxies_source: needs the name of an http.ip_sources module")
	}
	name := d.Val()
	source, err := caddyfile.UnmarshalModule(d, "http.ip_sources."+name)
	if err != nil {
		return d.Errf("trusted_proxies_source: %v", err)
	}
	h.TrustedProxiesSourceRaw = caddyconfig.JSONModuleObject(source, "source", name, nil)
	return nil
}

// Interface guard
var _ caddyfile.Unmarshaler = (*Handler)(nil)
