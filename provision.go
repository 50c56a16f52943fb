package contember

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"golang.org/x/net/http/httpguts"

	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/lint"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
	"github.com/caddy-contember/caddy-contember/internal/seal"
	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/session"
	"github.com/caddy-contember/caddy-contember/internal/setting"
)

const (
	defaultForwarder = "caddy-contember"
	minSecretLength  = 32

	clientTokensPass = "pass"

	sessionsSealed = "sealed"
	sessionsCookie = "cookie"
	sessionsPlain  = "plain"
)

var (
	clientTokensWords = []string{"replace", clientTokensPass}
	sessionsWords     = []string{sessionsSealed, sessionsCookie, sessionsPlain}
)

// Provision checks the configuration and builds the handler's parts from it.
func (h *Handler) Provision(ctx caddy.Context) error {
	h.observer = newObserver(ctx.Logger())
	h.identifier = &identifier{countryPlaceholder: h.Country, observer: h.observer}
	h.headers = new(clientHeaders)
	if err := errors.Join(h.provisionTrust(ctx), h.provisionHeaders(ctx), h.provisionCredentials()); err != nil {
		return err
	}
	h.warnIfNobodyIsTrusted(ctx)
	h.observer.layout(lint.Check(ctx, describe))
	return registerMetrics(ctx.GetMetricsRegistry())
}

// warnIfNobodyIsTrusted names options that would silently do nothing.
func (h *Handler) warnIfNobodyIsTrusted(ctx caddy.Context) {
	if h.TrustedHops == 0 && h.ClientIPHeader+h.UserAgentFrom+h.CountryFrom == "" {
		return
	}
	if id := h.identifier; !id.trustPrivate && id.source == nil && id.trusted.Fixed.Size() == 0 && !lint.ServerMayTrust(ctx) {
		h.observer.logger.Warn("trusted_hops, client_ip_header, user_agent_from and country_from apply only to trusted peers, " +
			"and there are none; list your proxies in trusted_proxies")
	}
}

// describe is a lint.Describe.
func describe(handler caddyhttp.MiddlewareHandler) *lint.Edge {
	h, ok := handler.(*Handler)
	if !ok {
		return nil
	}
	edge := &lint.Edge{
		Keyed:            h.APIKey != "",
		Seals:            h.APIKey != "" && h.Sessions != sessionsPlain,
		ReadsBody:        h.FlagSessions,
		Headers:          []string{headerClientIP, headerClientUserAgent, cmp.Or(h.CountryHeader, headerCountry), headerForwardedFor, headerUserAgent},
		SetsTrustPrivate: h.TrustPrivate != nil,
	}
	if edge.Keyed {
		edge.Headers = append(edge.Headers, headerAuthorization)
	}
	return edge
}

func (h *Handler) provisionTrust(ctx caddy.Context) error {
	id := h.identifier
	if id.trusted.Hops = h.TrustedHops; h.TrustedHops < 0 {
		return errors.New("trusted_hops: must be 1 or more")
	}
	if id.ipv6Prefix = h.IPv6Prefix; h.IPv6Prefix < 0 || h.IPv6Prefix > 128 {
		return errors.New("ipv6_prefix: must be from 1 to 128")
	}
	var ranges []netip.Prefix
	for _, item := range h.TrustedProxies {
		parsed, emptyFiles, err := setting.Ranges(item)
		if err != nil {
			return fmt.Errorf("trusted_proxies: %w", err)
		}
		for _, file := range emptyFiles {
			h.observer.logger.Warn("a file of trusted_proxies has no range in it, so your proxies will be recorded as the clients; "+
				"fill it and run caddy reload --force", zap.String("file", file))
		}
		ranges = append(ranges, parsed...)
	}
	id.checkRanges("trusted_proxies", ranges)
	if id.trustPrivate = h.TrustPrivate == nil || *h.TrustPrivate; id.trustPrivate {
		ranges = append(ranges, chain.PrivateRanges...)
	}
	id.trusted.Fixed = chain.NewTrie(ranges)

	if h.TrustedProxiesSourceRaw == nil {
		return nil
	}
	module, err := ctx.LoadModule(h, "TrustedProxiesSourceRaw")
	if err != nil {
		return fmt.Errorf("trusted_proxies_source: %w", err)
	}
	var ok bool
	if id.source, ok = module.(caddyhttp.IPRangeSource); !ok {
		return fmt.Errorf("trusted_proxies_source: %T is not a source of IP ranges", module)
	}
	return nil
}

func (h *Handler) provisionHeaders(ctx caddy.Context) (err error) {
	id := h.identifier
	if id.chainHeader, err = setting.Header("client_ip_header", h.ClientIPHeader, headerForwardedFor); err != nil {
		return err
	}
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok && h.ClientIPHeader == "" {
		for _, name := range server.ClientIPHeaders {
			id.serverHeaders = append(id.serverHeaders, http.CanonicalHeaderKey(name))
		}
	}
	if id.countryFrom, err = setting.Header("country_from", h.CountryFrom, ""); err != nil {
		return err
	}
	country, err := setting.Header("country_header", h.CountryHeader, headerCountry)
	if err != nil {
		return err
	}
	if id.userAgentFrom, err = setting.Header("user_agent_from", h.UserAgentFrom, ""); err != nil {
		return err
	}
	h.headers.country, h.headers.inputs = country, []string{id.countryFrom, id.userAgentFrom}
	if h.Country != "" && h.CountryFrom != "" {
		return errors.New("country and country_from: set one of the two")
	}

	addresses, userAgents := []string{id.chainHeader, headerForwardedFor, headerClientIP}, []string{id.userAgentFrom, headerClientUserAgent}
	for _, clash := range []struct {
		option, written, holds string
		taken                  []string
	}{
		{"client_ip_header", h.ClientIPHeader, "User-Agent", []string{headerClientUserAgent}},
		{"user_agent_from", h.UserAgentFrom, "address", addresses},
		{"country_from", h.CountryFrom, "address", addresses},
		{"country_from", h.CountryFrom, "User-Agent", userAgents},
		{"country_header", country, "address", addresses},
		{"country_header", country, "User-Agent", userAgents},
	} {
		if clash.written != "" && slices.Contains(clash.taken, http.CanonicalHeaderKey(clash.written)) {
			return fmt.Errorf("%s: %q holds the client's %s", clash.option, clash.written, clash.holds)
		}
	}
	return nil
}

func (h *Handler) provisionCredentials() error {
	if err := setting.Word(h.ClientTokens, clientTokensWords...); err != nil {
		return fmt.Errorf("client_tokens: %w", err)
	}
	if err := setting.Word(h.Sessions, sessionsWords...); err != nil {
		return fmt.Errorf("sessions: %w", err)
	}
	if h.CookieName != "" && h.Sessions != sessionsCookie {
		return errors.New("cookie_name: has no effect without sessions cookie")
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
	if h.headers.forwarder, err = forwarderName(h.Forwarder); err != nil {
		return fmt.Errorf("forwarder: %w", err)
	}

	sealing := h.Sessions != sessionsPlain
	switch {
	case !sealing && len(h.SessionSecret) > 0:
		return errors.New("session_secret: has no effect with sessions plain")
	case !sealing && h.FlagSessions:
		return errors.New("flag_sessions: with sessions plain, every client would hold a token that can name any address")
	case h.FlagSessions && h.headers.forwarder == "":
		return errors.New("flag_sessions: with forwarder off, the edge would never be recorded as the forwarder; remove one of the two")
	}
	keyring, err := newKeyring(h.SessionSecret, key)
	if err != nil {
		return fmt.Errorf("session_secret: %w", err)
	}
	if sealing && len(h.SessionSecret) == 0 && len(key) < minSecretLength {
		h.observer.logger.Warn("api_key is too short to seal sessions safely; set session_secret", zap.Int("min_length", minSecretLength))
	}

	cookie, err := session.NewCookie(h.CookieName, h.Sessions == sessionsCookie)
	if err != nil {
		return fmt.Errorf("cookie_name: %w", err)
	}
	h.credentials = &credentials{
		backendKey: bearerPrefix + key, pass: h.ClientTokens == clientTokensPass, keyring: keyring, cookie: cookie,
	}
	h.guard = &session.Guard{Cookie: cookie, Proxies: proxies.After(h), Observer: h.observer, AskFlag: h.headers.forwarder != "", AddFlag: h.FlagSessions}
	if sealing {
		h.guard.Keyring = keyring
	}
	return nil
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
	case h.FlagSessions:
		option = "flag_sessions"
	case len(h.SessionSecret) > 0:
		option = "session_secret"
	default:
		return nil
	}
	return fmt.Errorf("%s: has no effect without api_key", option)
}

// forwarderName returns the edge's own User-Agent, or "" for off.
func forwarderName(option string) (string, error) {
	switch option {
	case "":
		return defaultForwarder, nil
	case "off":
		return "", nil
	}
	name, err := setting.Expand(option)
	if err != nil {
		return "", err
	}
	if name = strings.TrimSpace(name); name == "" || len(name) > maxUserAgent || !httpguts.ValidHeaderFieldValue(name) {
		return "", fmt.Errorf("%s is not a User-Agent of 1 to %d bytes", secret.Quote(option), maxUserAgent)
	}
	return name, nil
}

// newKeyring reads session_secret. With none, the backend key seals.
func newKeyring(option []string, key string) (*seal.Keyring, error) {
	if len(option) == 0 {
		return seal.NewKeyring(key)
	}
	var secrets []string
	for i, item := range option {
		value, err := setting.Secret(item)
		if err != nil {
			return nil, fmt.Errorf("secret %d: %w", i+1, err)
		}
		if utf8.RuneCountInString(value) < minSecretLength {
			return nil, fmt.Errorf("secret %d has fewer than %d characters; make one with: openssl rand -hex 32", i+1, minSecretLength)
		}
		secrets = append(secrets, value)
	}
	return seal.NewKeyring(secrets...)
}
