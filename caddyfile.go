package contember

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/setting"
)

// UnmarshalCaddyfile sets up the handler from Caddyfile tokens. Syntax:
//
//	contember [<matcher>] {
//		api_key                <token>
//		client_tokens          replace|pass
//		public_tokens          <tokens...>
//		trusted_proxies        [static] <ranges...>
//		trusted_proxies_source <module> ...
//		trust_private          on|off
//		client_ip_header       <name>
//		trusted_hops           <n>
//		ipv6_prefix            <bits>
//		user_agent_from        <header>
//		forwarder              <user-agent>|off
//		country_from           <header>
//		country                <placeholder>
//		country_header         <name>
//		sessions               sealed|cookie|plain
//		flag_sessions          on|off
//		cookie_name            <name>
//		session_secret         <current> [<old>...]
//	}
//
// Only trusted_proxies may be repeated.
func (h *Handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return newOptionParser(h).parseDirective(d)
}

// UnmarshalCaddyfile sets up the handler from Caddyfile tokens. Syntax:
//
//	contember_client [<matcher>] {
//		trusted_proxies        [static] <ranges...>
//		trusted_proxies_source <module> ...
//		trust_private          on|off
//		client_ip_header       <name>
//		trusted_hops           <n>
//	}
func (h *ClientHandler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return optionParser{seen: make(map[string]bool), readers: map[string]optionReader{
		"trusted_proxies":        ranges(&h.TrustedProxies),
		"trusted_proxies_source": ipSource(&h.TrustedProxiesSourceRaw),
		"trust_private":          toggle(func(on bool) { h.TrustPrivate = on }),
		"client_ip_header":       text(&h.ClientIPHeader),
		"trusted_hops":           number(&h.TrustedHops),
	}}.parseDirective(d)
}

// optionParser reads the options of one block into a Handler.
type optionParser struct {
	readers map[string]optionReader
	seen    map[string]bool
}

// optionReader reads what follows an option's name.
type optionReader func(d *caddyfile.Dispenser) error

func newOptionParser(h *Handler) optionParser {
	return optionParser{seen: make(map[string]bool), readers: map[string]optionReader{
		"api_key":                text(&h.APIKey),
		"client_tokens":          word(&h.ClientTokens, clientTokensWords...),
		"public_tokens":          list(&h.PublicTokens),
		"trusted_proxies":        ranges(&h.TrustedProxies),
		"trusted_proxies_source": ipSource(&h.TrustedProxiesSourceRaw),
		"trust_private":          toggle(func(on bool) { h.TrustPrivate = &on }),
		"client_ip_header":       text(&h.ClientIPHeader),
		"trusted_hops":           number(&h.TrustedHops),
		"ipv6_prefix":            number(&h.IPv6Prefix),
		"user_agent_from":        text(&h.UserAgentFrom),
		"forwarder":              text(&h.Forwarder),
		"country_from":           text(&h.CountryFrom),
		"country":                text(&h.Country),
		"country_header":         text(&h.CountryHeader),
		"sessions":               word(&h.Sessions, sessionsWords...),
		"flag_sessions":          toggle(func(on bool) { h.FlagSessions = on }),
		"cookie_name":            text(&h.CookieName),
		"session_secret":         list(&h.SessionSecret),
	}}
}

// parseDirective reads a directive that has nothing but a block of options.
func (p optionParser) parseDirective(d *caddyfile.Dispenser) error {
	// d.ArgErr is avoided throughout: it quotes the token, which may be a secret.
	d.Next()
	if directive := d.Val(); d.NextArg() {
		return d.Errf("%s takes a matcher and no other argument; options go in its block", directive)
	}
	for d.NextBlock(0) {
		if err := p.parse(d); err != nil {
			return err
		}
	}
	return nil
}

// parse reads the option whose name is the current token.
func (p optionParser) parse(d *caddyfile.Dispenser) error {
	option := d.Val()
	switch {
	case p.readers[option] == nil:
		return d.Errf("unknown option %s", secret.Quote(option))
	case p.seen[option] && option != "trusted_proxies":
		return d.Errf("%s: is set twice", option)
	}
	p.seen[option] = true
	if err := p.readers[option](d); err != nil {
		return d.Errf("%s: %v", option, err)
	}
	return nil
}

func list(field *[]string) optionReader {
	return func(d *caddyfile.Dispenser) error {
		option, args := d.Val(), d.RemainingArgs()
		if len(args) > 1 && strings.EqualFold(args[0], "Bearer") && slices.Contains([]string{"api_key", "public_tokens", "session_secret"}, option) {
			args = args[1:]
		}
		switch {
		case d.NextBlock(d.Nesting()):
			return errors.New("takes no block")
		case len(args) == 0:
			return errNoValue
		}
		*field = append(*field, args...)
		return nil
	}
}

// ranges also takes the server option's spelling, "trusted_proxies static <ranges...>".
func ranges(field *[]string) optionReader {
	return func(d *caddyfile.Dispenser) error {
		if d.NextArg() && d.Val() != "static" {
			d.Prev()
		}
		return list(field)(d)
	}
}

var errNoValue = errors.New("needs a value")

// single is for an option with one value, which it hands to set.
func single(set func(value string) error) optionReader {
	return func(d *caddyfile.Dispenser) error {
		var args []string
		switch err := list(&args)(d); {
		case err != nil:
			return err
		case args[0] == "":
			return errNoValue
		case len(args) > 1:
			return fmt.Errorf("takes one value, not %d", len(args))
		}
		return set(args[0])
	}
}

func text(field *string) optionReader {
	return single(func(value string) error {
		*field = value
		return nil
	})
}

func word(field *string, words ...string) optionReader {
	return single(func(value string) error {
		*field = value
		return setting.Word(value, words...)
	})
}

// number refuses 0, which JSON could not tell from no value.
func number(field *int) optionReader {
	return single(func(value string) (err error) {
		if *field, err = strconv.Atoi(value); err != nil || *field < 1 {
			return fmt.Errorf("%s is not a whole number of 1 or more", secret.Quote(value))
		}
		return nil
	})
}

func toggle(set func(on bool)) optionReader {
	return single(func(value string) error {
		set(value == "on")
		return setting.Word(value, "on", "off")
	})
}

func ipSource(field *json.RawMessage) optionReader {
	return func(d *caddyfile.Dispenser) error {
		if !d.NextArg() {
			return errors.New("needs the name of an http.ip_sources module")
		}
		name := d.Val()
		source, err := caddyfile.UnmarshalModule(d, "http.ip_sources."+name)
		if err != nil {
			return err
		}
		*field = caddyconfig.JSONModuleObject(source, "source", name, nil)
		return nil
	}
}

// Interface guards
var (
	_ caddyfile.Unmarshaler = (*Handler)(nil)
	_ caddyfile.Unmarshaler = (*ClientHandler)(nil)
)
