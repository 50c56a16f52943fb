package integration

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	contember "github.com/caddy-contember/caddy-contember"
	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// Users have stored both forms, so neither may change.
func TestEveryOptionHasItsJSONTwin(t *testing.T) {
	var h contember.Handler
	err := h.UnmarshalCaddyfile(caddyfile.NewTestDispenser(`contember {
		api_key {env.KEY}
		client_tokens pass
		public_tokens {env.LOGIN} {env.READ}
		trusted_proxies 10.0.0.0/8 private_ranges
		trusted_proxies_source static 203.0.113.0/24
		trusted_proxies {env.RANGES}
		trust_private on
		client_ip_header X-Real-IP
		trusted_hops 2
		ipv6_prefix 64
		user_agent_from X-Agent
		flag_sessions on
		cookie_name shop
		forwarder off
		country_from CF-IPCountry
		country {geoip.country}
		country_header X-Geo
		sessions cookie
		session_secret {env.NEW} {env.OLD}
	}`))
	if err != nil {
		t.Fatal(err)
	}
	got, _ := json.Marshal(&h)
	WantSameJSON(t, string(got), `{
		"api_key": "{env.KEY}",
		"client_tokens": "pass",
		"public_tokens": ["{env.LOGIN}", "{env.READ}"],
		"trusted_proxies": ["10.0.0.0/8", "private_ranges", "{env.RANGES}"],
		"trusted_proxies_source": {"source": "static", "ranges": ["203.0.113.0/24"]},
		"trust_private": true,
		"client_ip_header": "X-Real-IP",
		"trusted_hops": 2,
		"ipv6_prefix": 64,
		"user_agent_from": "X-Agent",
		"flag_sessions": true,
		"cookie_name": "shop",
		"forwarder": "off",
		"country_from": "CF-IPCountry",
		"country": "{geoip.country}",
		"country_header": "X-Geo",
		"sessions": "cookie",
		"session_secret": ["{env.NEW}", "{env.OLD}"]
	}`)
}

// A Caddyfile never gets this far with such values.
func TestJSONIsCheckedToo(t *testing.T) {
	for config, want := range map[string]string{
		`{"api_key": "key", "client_tokens": "keep"}`: `client_tokens: unknown value "keep"`,
		`{"trusted_hops": -1}`:                        "trusted_hops: must be 1 or more",
		`{"api_key": "key", "sessions": "jwt"}`:       `sessions: unknown value "jwt"`,
	} {
		ctx, cancel := caddy.NewContext(caddy.Context{Context: t.Context()})
		_, err := ctx.LoadModuleByID("http.handlers.contember", json.RawMessage(config))
		if cancel(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", config, err)
		}
	}
}
