// Package contember is a Caddy HTTP handler that makes Caddy the edge in front
// of a Contember engine.
package contember

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/gaissmai/bart"
	"go.uber.org/zap"
	"golang.org/x/net/http/httpguts"

	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/routes"
	"github.com/caddy-contember/caddy-contember/internal/seal"
	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/session"
	"github.com/caddy-contember/caddy-contember/internal/setting"
)

func init() {
	caddy.RegisterModule(new(Handler))
}

const (
	defaultForwarder = "caddy-contember"
	minSecretLength  = 32

	sessionsSealed = "sealed"
	sessionsCookie = "cookie"
	sessionsPlain  = "plain"
)

// Handler prepares requests for a Contember engine. It finds the client behind
// trusted proxies, replaces the X-Contember-Client-* headers with values of its
// own, adds the backend key, and seals the tokens that are minted with that key.
// It must run before the reverse_proxy that leads to the engine, and before no
// other.
//
// The client's address is available as {http.contember.client_ip}, and replaces
// Caddy's client_ip variable.
type Handler struct {
	// The backend key: a Contember API key with trustForwardedClientInfo. It may
	// be a literal, `{env.NAME}` or `{file./path}`, and is read when the config
	// loads. Whoever reaches the route has this key's rights.
	//
	// Default: none, which leaves the Authorization header and replies alone.
	APIKey string `json:"api_key,omitempty"`

	// What happens to a credential of the client's own: `replace` it with the
	// backend key, or `pass` it to the engine. Default: `replace`.
	ClientTokens string `json:"client_tokens,omitempty"`

	// The proxies that may state the client's address: CIDR ranges, addresses or
	// `private_ranges`. An item may hold several, separated by spaces or commas,
	// and may use `{env.NAME}` or `{file./path}`. Default: none.
	TrustedProxies []string `json:"trusted_proxies,omitempty"`

	// A module that supplies further trusted ranges, for those that change.
	// Default: none.
	TrustedProxiesSourceRaw json.RawMessage `json:"trusted_proxies_source,omitempty" caddy:"namespace=http.ip_sources inline_key=source"`

	// Whether to trust loopback, private and link-local addresses and Unix
	// sockets, as the engine does. Turn it off on an edge that faces the
	// internet, where NAT can make any client look private. Default: true.
	TrustPrivate *bool `json:"trust_private,omitempty"`

	// The header in which a trusted peer states the client. `Forwarded` is read
	// as RFC 7239, any other as a list of addresses. Default: `X-Forwarded-For`.
	ClientIPHeader string `json:"client_ip_header,omitempty"`

	// The edge's own User-Agent on requests with the backend key. With `off`,
	// these carry the client's User-Agent and X-Forwarded-For like all others,
	// which suits a key without the flag or an engine before 2.2.
	// Default: `caddy-contember`.
	Forwarder string `json:"forwarder,omitempty"`

	// The request header that holds the client's country. It is believed from
	// trusted peers only. Default: none.
	CountryFrom string `json:"country_from,omitempty"`

	// A placeholder that yields the client's country, such as a GeoIP plugin's.
	// Default: none.
	Country string `json:"country,omitempty"`

	// The header in which the engine expects the country: its
	// CONTEMBER_HTTP_GEO_COUNTRY_HEADER. A client's is always removed.
	// Default: `X-Contember-Client-Geo-Country`.
	CountryHeader string `json:"country_header,omitempty"`

	// How tokens minted with the backend key reach clients: `sealed` in the body,
	// sealed in an HttpOnly `cookie`, or `plain`, which is safe only where all
	// clients are your own servers. Default: `sealed`.
	Sessions string `json:"sessions,omitempty"`

	// The secrets for sealed tokens, each of 32 characters or more and written
	// like api_key. The first seals and all open. Default: the api_key.
	SessionSecret []string `json:"session_secret,omitempty"`

	trustPrivate bool
	trusted      *bart.Lite
	source       caddyhttp.IPRangeSource
	sourceTrie   chain.TrieCache
	chainHeader  string
	chainFormat  chain.Format

	countryFrom   string
	countryHeader string

	authorization string // empty without api_key
	forwarder     string // empty when off
	keyring       *seal.Keyring
	guard         session.Guard

	logger   *zap.Logger
	warnings warnings
}

// CaddyModule returns the Caddy module information.
func (*Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "http.handlers.contember",
		New: func() caddy.Module { return new(Handler) },
	}
}

// Provision checks the configuration and prepares all that requests share.
func (h *Handler) Provision(ctx caddy.Context) error {
	h.logger = ctx.Logger()
	h.warnings = newWarnings()
	if err := errors.Join(h.provisionTrust(ctx), h.provisionHeaders(), h.provisionCredentials()); err != nil {
		return err
	}
	return registerMetrics(ctx.GetMetricsRegistry())
}

func (h *Handler) provisionTrust(ctx caddy.Context) error {
	var ranges []netip.Prefix
	for _, item := range h.TrustedProxies {
		text, err := setting.Expand(item)
		if err != nil {
			return fmt.Errorf("trusted_proxies: %w", err)
		}
		parsed, err := chain.ParseRanges(text)
		if err != nil {
			return fmt.Errorf("trusted_proxies: %w", err)
		}
		ranges = append(ranges, parsed...)
	}
	h.warnIfTrustingAll("trusted_proxies", ranges)
	if h.trustPrivate = h.TrustPrivate == nil || *h.TrustPrivate; h.trustPrivate {
		ranges = append(ranges, chain.PrivateRanges...)
	}
	h.trusted = chain.NewTrie(ranges)

	if h.TrustedProxiesSourceRaw == nil {
		return nil
	}
	module, err := ctx.LoadModule(h, "TrustedProxiesSourceRaw")
	if err != nil {
		return fmt.Errorf("trusted_proxies_source: %w", err)
	}
	var ok bool
	if h.source, ok = module.(caddyhttp.IPRangeSource); !ok {
		return fmt.Errorf("trusted_proxies_source: %T is not a source of IP ranges", module)
	}
	return nil
}

func (h *Handler) provisionHeaders() (err error) {
	if h.chainHeader, err = setting.Header("client_ip_header", h.ClientIPHeader, headerForwardedFor); err != nil {
		return err
	}
	if h.chainHeader == "Forwarded" {
		h.chainFormat = chain.RFC7239
	}
	if h.countryFrom, err = setting.Header("country_from", h.CountryFrom, ""); err != nil {
		return err
	}
	if h.countryHeader, err = setting.Header("country_header", h.CountryHeader, headerCountry); err != nil {
		return err
	}
	addressHeaders := []string{h.chainHeader, headerForwardedFor, headerClientIP}
	switch {
	case h.Country != "" && h.CountryFrom != "":
		return errors.New("country and country_from: set one of the two")
	case slices.Contains(addressHeaders, h.countryFrom):
		return fmt.Errorf("country_from: %q holds the client's address", h.CountryFrom)
	case slices.Contains(addressHeaders, h.countryHeader):
		return fmt.Errorf("country_header: %q holds the client's address", h.countryHeader)
	}
	return nil
}

func (h *Handler) provisionCredentials() error {
	if err := errors.Join(
		setting.Word("client_tokens", h.ClientTokens, "replace", "pass"),
		setting.Word("sessions", h.Sessions, sessionsSealed, sessionsCookie, sessionsPlain),
	); err != nil {
		return err
	}
	if h.APIKey == "" {
		return h.refuseKeyOptions()
	}
	key, err := setting.Secret(h.APIKey)
	if err != nil {
		return fmt.Errorf("api_key: %w", err)
	}
	if !secret.IsToken(key) {
		return errors.New("api_key: the engine takes only ASCII letters, digits and underscores in a key; " +
			"give the token alone, with no other text")
	}
	h.authorization = bearerPrefix + key

	switch h.Forwarder {
	case "":
		h.forwarder = defaultForwarder
	case "off":
	default:
		if h.forwarder, err = setting.Expand(h.Forwarder); err != nil {
			return fmt.Errorf("forwarder: %w", err)
		}
		h.forwarder = strings.TrimSpace(h.forwarder)
		if h.forwarder == "" || len(h.forwarder) > maxUserAgent || !httpguts.ValidHeaderFieldValue(h.forwarder) {
			return fmt.Errorf("forwarder: %s is not a User-Agent of 1 to %d bytes", secret.Quote(h.Forwarder), maxUserAgent)
		}
	}
	return h.provisionKeyring(key)
}

// refuseKeyOptions fails if an option is set that means nothing without a key.
// More likely than not, the key was forgotten.
func (h *Handler) refuseKeyOptions() error {
	var option string
	switch {
	case h.ClientTokens != "":
		option = "client_tokens"
	case h.Forwarder != "":
		option = "forwarder"
	case h.Sessions != "":
		option = "sessions"
	case len(h.SessionSecret) > 0:
		option = "session_secret"
	default:
		return nil
	}
	return fmt.Errorf("%s: has no effect without api_key", option)
}

func (h *Handler) provisionKeyring(key string) (err error) {
	if h.Sessions == sessionsPlain && len(h.SessionSecret) > 0 {
		return errors.New("session_secret: has no effect with sessions plain")
	}
	var secrets []string
	for i, item := range h.SessionSecret {
		value, err := setting.Secret(item)
		if err != nil {
			return fmt.Errorf("session_secret: secret %d: %w", i+1, err)
		}
		if utf8.RuneCountInString(value) < minSecretLength {
			return fmt.Errorf("session_secret: secret %d has fewer than %d characters; make one with: openssl rand -hex 32",
				i+1, minSecretLength)
		}
		secrets = append(secrets, value)
	}
	if secrets == nil {
		secrets = []string{key}
		if len(key) < minSecretLength && h.Sessions != sessionsPlain {
			h.logger.Warn("api_key is too short to seal sessions safely; set session_secret", zap.Int("min_length", minSecretLength))
		}
	}
	if h.keyring, err = seal.NewKeyring(secrets...); err != nil {
		return fmt.Errorf("session_secret: %w", err)
	}
	h.guard = session.Guard{Cookie: &session.Cookie{Enabled: h.Sessions == sessionsCookie}, Later: routes.After(h), Observer: guardObserver{h}}
	if h.Sessions != sessionsPlain {
		h.guard.Keyring = h.keyring
	}
	return nil
}

// Interface guards
var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)
