package contember

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"
	"golang.org/x/net/http/httpguts"

	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/observe"
	"github.com/caddy-contember/caddy-contember/internal/proxies"
	"github.com/caddy-contember/caddy-contember/internal/seal"
	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/session"
	"github.com/caddy-contember/caddy-contember/internal/setting"
)

const (
	defaultForwarder = "caddy-contember"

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
	h.observer = observe.New(ctx.Logger())
	h.headers = new(clientHeaders)
	h.site = proxies.SiteOf(h, serverOf(ctx))
	var err error
	if h.resolver, err = newResolver(ctx, h.trustOptions(), h.observer); err != nil {
		return err
	}
	if err := errors.Join(h.provisionHeaders(), h.provisionCredentials()); err != nil {
		return err
	}
	h.observer.Warn(setting.DroppedHeader(serverOf(ctx), "country_from", h.CountryFrom))
	h.observer.Warn(setting.DroppedHeader(serverOf(ctx), "user_agent_from", h.UserAgentFrom))
	reportLoad(ctx, h.observer)
	return observe.RegisterMetrics(ctx.GetMetricsRegistry())
}

func (h *Handler) trustOptions() trustOptions {
	return trustOptions{
		TrustedProxies:          h.TrustedProxies,
		TrustedProxiesSourceRaw: h.TrustedProxiesSourceRaw,
		TrustPrivate:            h.TrustPrivate == nil || *h.TrustPrivate,
		ClientIPHeader:          h.ClientIPHeader,
		TrustedHops:             h.TrustedHops,
	}
}

func (h *Handler) provisionHeaders() (err error) {
	if h.IPv6Prefix < 0 || h.IPv6Prefix > 128 {
		return errors.New("ipv6_prefix: must be from 1 to 128")
	}
	d := &client.Describer{IPv6Prefix: h.IPv6Prefix, CountryPlaceholder: h.Country}
	h.describer = d
	if d.CountryFrom, err = setting.Header("country_from", h.CountryFrom, ""); err != nil {
		return err
	}
	country, err := setting.Header("country_header", h.CountryHeader, headerCountry)
	if err != nil {
		return err
	}
	if d.UserAgentFrom, err = setting.Header("user_agent_from", h.UserAgentFrom, ""); err != nil {
		return err
	}
	h.headers.country, h.headers.inputs = country, []string{d.CountryFrom, d.UserAgentFrom}
	if h.Country != "" && h.CountryFrom != "" {
		return errors.New("country and country_from: set one of the two")
	}

	addresses, userAgents := []string{h.resolver.Header, headerForwardedFor, headerClientIP}, []string{d.UserAgentFrom, headerClientUserAgent}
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
	key, err := setting.Token(h.APIKey)
	if err != nil {
		return fmt.Errorf("api_key: %w", err)
	}
	h.warnOfMistakenSecrets()
	public, err := publicTokens(h.PublicTokens, key)
	if err != nil {
		return fmt.Errorf("public_tokens: %w", err)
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
	if sealing && len(h.SessionSecret) == 0 && len(key) < setting.MinSecretLength {
		h.observer.Warn("api_key is too short to seal sessions safely; set session_secret", zap.Int("min_length", setting.MinSecretLength))
	}

	cookie, err := session.NewCookie(h.CookieName, h.Sessions == sessionsCookie, h.observer)
	if err != nil {
		return fmt.Errorf("cookie_name: %w", err)
	}
	h.credentials = &credentials{
		backendKey: bearerPrefix + key, public: public, pass: h.ClientTokens == clientTokensPass, keyring: keyring, cookie: cookie,
	}
	h.session = &session.Middleware{
		AskFlag:  h.headers.forwarder != "",
		AddFlag:  h.FlagSessions,
		IsKey:    h.credentials.namesKey,
		Cookie:   cookie,
		Site:     h.site,
		Observer: h.observer,
	}
	if sealing {
		h.session.Keyring = keyring
	}
	return nil
}

// secretOptions returns the values that are written for each option that takes secrets.
func (h *Handler) secretOptions() map[string][]string {
	return map[string][]string{"api_key": {h.APIKey}, "public_tokens": h.PublicTokens, "session_secret": h.SessionSecret}
}

func (h *Handler) warnOfMistakenSecrets() {
	for option, items := range h.secretOptions() {
		for _, item := range items {
			value, _ := setting.Secret(item) // any error stops the load
			if mistake := setting.Mistake(value); mistake != "" {
				h.observer.Warn(option + " " + mistake + ". Any sessions that were sealed with the present value end when you correct it.")
			}
		}
	}
}

// refuseKeyOptions fails if an option is set that means nothing without a key.
// More likely than not, the key was forgotten.
func (h *Handler) refuseKeyOptions() error {
	var option string
	switch {
	case h.ClientTokens != "":
		option = "client_tokens"
	case len(h.PublicTokens) > 0:
		option = "public_tokens"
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

// publicTokens returns the tokens that stand for the backend key.
func publicTokens(option []string, key string) ([]string, error) {
	tokens := []string{loginPlaceholder}
	for i, item := range option {
		switch token, err := setting.Token(item); {
		case err != nil:
			return nil, fmt.Errorf("token %d: %w", i+1, err)
		case token == key:
			return nil, fmt.Errorf("token %d is the api_key, which no app may hold; make a key for the edge alone with caddy contember create-key", i+1)
		case token == session.Placeholder || seal.LooksSealed(token):
			return nil, fmt.Errorf("token %d stands for a session, not for an app", i+1)
		default:
			tokens = append(tokens, token)
		}
	}
	return tokens, nil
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
	if name = strings.TrimSpace(name); name == "" || len(name) > client.MaxUserAgent || !httpguts.ValidHeaderFieldValue(name) {
		return "", fmt.Errorf("%s is not a User-Agent of 1 to %d bytes", secret.Quote(option), client.MaxUserAgent)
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
		if utf8.RuneCountInString(value) < setting.MinSecretLength {
			if mistake := setting.Mistake(value); mistake != "" {
				return nil, fmt.Errorf("secret %d %s", i+1, mistake)
			}
			return nil, fmt.Errorf("secret %d has fewer than %d characters; make one with openssl rand -hex 32, and name its file as {file.<path>}", i+1, setting.MinSecretLength)
		}
		secrets = append(secrets, value)
	}
	return seal.NewKeyring(secrets...)
}
