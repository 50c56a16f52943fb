package contember

import (
	"encoding/json"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// Users have stored both forms, so neither may change.
func TestEveryOptionHasItsJSONTwin(t *testing.T) {
	var h Handler
	err := h.UnmarshalCaddyfile(caddyfile.NewTestDispenser(`contember {
		api_key {env.KEY}
		client_tokens pass
		trusted_proxies 10.0.0.0/8 private_ranges
		trusted_proxies_source static 203.0.113.0/24
		trusted_proxies {env.RANGES}
		trust_private on
		client_ip_header X-Real-IP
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
		"trusted_proxies": ["10.0.0.0/8", "private_ranges", "{env.RANGES}"],
		"trusted_proxies_source": {"source": "static", "ranges": ["203.0.113.0/24"]},
		"trust_private": true,
		"client_ip_header": "X-Real-IP",
		"forwarder": "off",
		"country_from": "CF-IPCountry",
		"country": "{geoip.country}",
		"country_header": "X-Geo",
		"sessions": "cookie",
		"session_secret": ["{env.NEW}", "{env.OLD}"]
	}`)
}
