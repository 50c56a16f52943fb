package integration

import (
	"path/filepath"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestConfigurationErrors(t *testing.T) {
	t.Setenv("BLANK", " \n")
	t.Setenv("BAD_KEY", BackendKey+"!")
	t.Setenv("BAD_RANGES", "10.0.0.0/8, nonsense")
	SetLogLevel(t, "INFO") // At DEBUG, Caddy itself logs the config's text, with any literal in it.
	e := StartEdge(t, WithKey)
	for options, want := range map[string]string{
		"api_key":                                "api_key: needs a value",
		`api_key ""`:                             "api_key: needs a value",
		`api_key " "`:                            "api_key: is empty",
		"api_key Bearer":                         "api_key: is empty",
		"api_key " + BackendKey + " " + OtherKey: "api_key: takes one value, not 2",
		WithKey + WithKey:                        "api_key: is set twice",
		"api_key " + BackendKey + " {\nx\n}":     "api_key: takes no block",
		"api_key {env.UNSET_KEY}":                "api_key: {env.UNSET_KEY} is empty or not set",
		"api_key {env.BLANK}":                    "api_key: {env.BLANK} is empty or not set",
		"api_key {env.BAD_KEY}":                  "api_key: the engine takes only",
		"api_key {file./no/such/file}":           "api_key: open /no/such/file",
		"api_key {" + BackendKey + "}":           "api_key: unknown placeholder",
		"api_key=" + BackendKey:                  "unknown option (a value that looks like a secret)",
		"api_key {file.key}":                     "as in {file../<name>}",
		"api_key {file../key}":                   "api_key: open ./key",
		"api_key contember.key":                  "name its file as {file.<path>}",
		"api_key $CONTEMBER_API_KEY":             "its variable as {env.<NAME>}",
		"apikey " + BackendKey:                   `unknown option "apikey"`,

		WithKey + "client_tokens keep":        `client_tokens: unknown value "keep"; use replace or pass`,
		WithKey + "client_tokens " + OtherKey: "client_tokens: unknown value",
		WithKey + "sessions jwt":              `sessions: unknown value "jwt"`,
		WithKey + "sessions " + SecretA:       "sessions: unknown value",
		WithKey + "forwarder \"a\nb\"":        `forwarder: "a\nb" is not a User-Agent`,
		WithKey + "forwarder {env.BLANK}":     `forwarder: "{env.BLANK}" is not a User-Agent`,
		WithKey + "forwarder {host}":          "forwarder: unknown placeholder",
		"client_tokens pass":                  "client_tokens: has no effect without api_key",
		"forwarder off":                       "forwarder: has no effect without api_key",
		"sessions cookie":                     "sessions: has no effect without api_key",
		"session_secret " + SecretA:           "session_secret: has no effect without api_key",

		"public_tokens " + OtherKey:                 "public_tokens: has no effect without api_key",
		WithKey + "public_tokens":                   "public_tokens: needs a value",
		WithKey + "public_tokens a " + BackendKey:   "public_tokens: token 2 is the api_key",
		WithKey + "public_tokens {env.UNSET_KEY}":   "public_tokens: token 1: {env.UNSET_KEY} is empty",
		WithKey + "public_tokens {env.BAD_KEY}":     "public_tokens: token 1: the engine takes only",
		WithKey + "public_tokens __SESSION_TOKEN__": "public_tokens: token 1 stands for a session",

		WithKey + "session_secret":                                     "session_secret: needs a value",
		WithKey + "session_secret " + SecretA[:31]:                     "session_secret: secret 1 has fewer than 32",
		WithKey + "session_secret " + SecretA + " " + SecretB[:31]:     "session_secret: secret 2 has fewer than 32",
		WithKey + "session_secret " + SecretA + " {env.UNSET_KEY}":     "session_secret: secret 2: {env.UNSET_KEY} is empty",
		WithKey + "session_secret {evn.CONTEMBER_SESSION_SECRET_TYPO}": "session_secret: secret 1: unknown placeholder",
		WithKey + "sessions plain\nsession_secret " + SecretA:          "session_secret: has no effect with sessions plain",

		"trusted_proxies":                           "trusted_proxies: needs a value",
		"trusted_proxies 10.0.0.0/33":               `trusted_proxies: "10.0.0.0/33" is not`,
		"trusted_proxies example.com":               `trusted_proxies: "example.com" is not`,
		"trusted_proxies fe80::1%eth0":              `trusted_proxies: "fe80::1%eth0" is not`,
		"trusted_proxies {env.BAD_RANGES}":          `trusted_proxies: "nonsense" is not`,
		"trusted_proxies {env.BAD_KEY}":             "trusted_proxies: (a value that looks like a secret) is not",
		"trusted_proxies {file./no/such/file}":      "trusted_proxies: open /no/such/file",
		"trusted_proxies {file.{env.BLANK}/ranges}": "trusted_proxies: placeholders do not nest",
		"trusted_proxies_source":                    "trusted_proxies_source: needs the name",
		"trusted_proxies_source nope":               "http.ip_sources.nope",
		"trusted_proxies_source static 10.0.0.0/33": "10.0.0.0/33",
		"trust_private false":                       `trust_private: unknown value "false"; use on or off`,

		"trusted_hops 0":                                 `trusted_hops: "0" is not a whole number`,
		"trusted_hops two":                               `trusted_hops: "two" is not a whole number`,
		"ipv6_prefix /64":                                `ipv6_prefix: "/64" is not a whole number`,
		"ipv6_prefix 129":                                "ipv6_prefix: must be from 1 to 128",
		"user_agent_from Authorization":                  `user_agent_from: the header "Authorization" has another use`,
		"user_agent_from X-Forwarded-For":                "user_agent_from: \"X-Forwarded-For\" holds the client's address",
		"country_from X-Contember-Client-User-Agent":     "holds the client's User-Agent",
		"country_header X-A\nuser_agent_from X-A":        "country_header: \"X-A\" holds the client's User-Agent",
		"client_ip_header X-Contember-Client-User-Agent": "holds the client's User-Agent",
		"flag_sessions on":                               "flag_sessions: has no effect without api_key",
		WithKey + "flag_sessions yes":                    `flag_sessions: unknown value "yes"; use on or off`,
		WithKey + "flag_sessions on\nsessions plain":     "flag_sessions: with sessions plain",
		WithKey + "flag_sessions on\nforwarder off":      "flag_sessions: with forwarder off",
		"cookie_name a":                                  "cookie_name: has no effect without sessions cookie",
		WithKey + "cookie_name a":                        "cookie_name: has no effect without sessions cookie",
		cookieMode + "cookie_name a=b":                   `cookie_name: "a=b" is not a cookie name`,
		cookieMode + "cookie_name __host-a":              "cookie_name: leave out the prefix",
		cookieMode + "cookie_name __Secure-a":            "cookie_name: leave out the prefix",
		"client_ip_header X-Real-IP:":                    `client_ip_header: "X-Real-IP:" is not a header name`,
		"client_ip_header cookie":                        `client_ip_header: the header "cookie" has another use`,
		"country_from {geoip.country}":                   `country_from: "{geoip.country}" is not a header name`,
		"country_from x-forwarded-for":                   `country_from: "x-forwarded-for" holds the client's address`,
		"country_header Authorization":                   `country_header: the header "Authorization" has another use`,
		"country_header X-Contember-Client-IP":           "holds the client's address",
		"country CZ\ncountry_from X-Geo":                 "country and country_from",
	} {
		err := e.TryLoad(Config("", Proxied(options)))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("%s\ngave %v\nwant %s", options, err, want)
		}
		WantNoSecret(t, err.Error())
	}

	err := e.TryLoad(Config("", "contember "+BackendKey))
	if err == nil || !strings.Contains(err.Error(), "options go in its block") {
		t.Fatalf("a key as an argument gave %v", err)
	}
	WantNoSecret(t, err.Error()+Logs.String())
	e.From(PublicPeer).WantHeader(headerAuthorization, "Bearer "+BackendKey)
}

func TestConfigurationWarnings(t *testing.T) {
	for options, want := range map[string]string{
		"trusted_proxies 2000::/3":                "trusts every address",
		"trusted_proxies 0.0.0.0/0":               "trusts every address",
		"trusted_proxies ::/0":                    "set trusted_hops",
		"trusted_proxies_source static 0.0.0.0/0": "trusts every address",
		"api_key short":                           "too short to seal",

		"trusted_proxies ::/0\ntrusted_hops 1":     "",
		"api_key short\nsessions plain":            "",
		"api_key short\nsession_secret " + SecretA: "",
		WithKey + "trusted_proxies 0.0.0.0/1":      "",
	} {
		StartEdge(t, options).From(PublicPeer)
		got := strings.Join(warnings(), "")
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s\nlogged %q, want %q", options, got, want)
		}
	}
}

func TestSecretsAsPeopleSaveThem(t *testing.T) {
	wide := func(text, format string) (out string) {
		for _, c := range text {
			out += strings.Replace(format, "c", string(c), 1)
		}
		return out
	}
	e := StartEdge(t, WithKey+"session_secret "+OtherKey)
	sealed := e.SignIn()
	check := func(key, sessionSecret string) {
		t.Helper()
		e.Reload("api_key " + key + "\nsession_secret " + sessionSecret)
		e.From(PublicPeer).WantHeader(headerAuthorization, "Bearer "+BackendKey)
		e.From(PublicPeer, "Authorization: Bearer "+sealed).WantHeader(headerAuthorization, "Bearer "+RawToken)
	}
	for _, save := range []func(string) string{
		func(s string) string { return s + "\n" },
		func(s string) string { return " " + s + " \r\n\r\n" },
		func(s string) string { return "\ufeff" + s + "\r\n" },
		func(s string) string { return "Bearer " + s + "\n" },
		func(s string) string { return `"` + s + `"` },
		func(s string) string { return "\xff\xfe" + wide(s+"\r\n", "c\x00") },
		func(s string) string { return "\xfe\xff" + wide(s+"\r\n", "\x00c") },
		func(s string) string { return wide("bearer "+s+"\n", "c\x00") },
	} {
		dir := t.TempDir()
		check("{file."+WriteFile(t, filepath.Join(dir, "key"), save(BackendKey))+"}",
			"{file."+WriteFile(t, filepath.Join(dir, "secret"), save(OtherKey))+"}")
		if !strings.Contains(save(""), "\x00") {
			t.Setenv("KEY", save(BackendKey))
			t.Setenv("SECRET", save(OtherKey))
			check("{env.KEY}", "{env.SECRET}")
		}
	}
	check("Bearer "+BackendKey, `"Bearer `+OtherKey+`"`)
}

func TestMatcher(t *testing.T) {
	e := StartSite(t, "contember /tenant {\n"+WithKey+"}\nreverse_proxy UPSTREAM")
	e.From(PublicPeer).WantHeader(headerAuthorization, "Bearer "+BackendKey)
	e.Send(PublicPeer, "GET /other").WantHeader(headerAuthorization)
}
