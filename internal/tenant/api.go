// Package tenant calls a Tenant API for the commands. A token goes to the one URL
// that it was given for, and into no output.
package tenant

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/caddy-contember/caddy-contember/internal/secret"
)

// maxReply leaves room for the list of all keys of a large installation.
const maxReply = 32 << 20

// API calls the Tenant API at one URL, and at no other.
type API struct {
	URL       string
	flag      string
	token     string
	client    *http.Client
	transport *http.Transport // of client
}

// Refusal is a refusal in the engine's own format, so something did answer.
type Refusal struct {
	status  int
	Message string
}

func (e *Refusal) Error() string { return fmt.Sprintf("%s (HTTP %d)", e.Message, e.status) }

// New returns the API under a base URL. flag names that URL in errors.
func New(flag, base, token string, timeout time.Duration) (*API, error) {
	if base == "" {
		return nil, fmt.Errorf("%s is required", flag)
	}
	// The URL is not quoted in these errors: it may have a password in it.
	u, err := url.Parse(base)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return nil, fmt.Errorf("%s must be a URL that starts with http:// or https://", flag)
	}
	if u.User != nil || u.RawQuery != "" {
		return nil, fmt.Errorf("%s must have no user name, password or query", flag)
	}
	if u.Path = strings.TrimRight(u.Path, "/"); !strings.HasSuffix(u.Path, "/tenant") {
		u.Path += "/tenant"
	}
	transport := &http.Transport{DisableKeepAlives: true} // and no proxy from the environment
	return &API{URL: u.String(), flag: flag, token: token, transport: transport, client: &http.Client{
		Timeout:       timeout,
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// PreferVersionOf makes calls use the IP version of addr, if the server can be reached by that.
func (api *API) PreferVersionOf(addr netip.Addr) {
	preferred := "tcp6"
	if addr.Is4() {
		preferred = "tcp4"
	}
	dialer := &net.Dialer{Timeout: api.client.Timeout / 2} // which leaves time for the other version
	api.transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		if conn, err := dialer.DialContext(ctx, preferred, address); err == nil {
			return conn, nil
		}
		return dialer.DialContext(ctx, network, address)
	}
}

// Call runs a GraphQL operation and decodes its data into result.
func (api *API) Call(ctx context.Context, query string, variables map[string]any, header http.Header, result any) error {
	body, err := json.Marshal(map[string]any{"query": query, "variables": variables})
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, api.URL, bytes.NewReader(body))
	if err != nil {
		return err
	}
	maps.Copy(request.Header, header)
	request.Header.Set("Content-Type", "application/json")
	if api.token != "" {
		request.Header.Set("Authorization", "Bearer "+api.token)
	}
	response, err := api.client.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode/100 == 3 {
		return &unexpectedReply{url: api.URL, status: response.StatusCode, location: response.Header.Get("Location")}
	}
	if body, err = io.ReadAll(io.LimitReader(response.Body, maxReply)); err != nil {
		return fmt.Errorf("reading from %s: %w", api.URL, err)
	}

	var reply struct {
		Data   json.RawMessage
		Errors []struct{ Message string }
	}
	switch err := json.Unmarshal(body, &reply); {
	case err == nil && len(reply.Errors) > 0 && (response.StatusCode >= 500 || reply.Errors[0].Message == internalError):
		return &serverError{api.URL, response.StatusCode, reply.Errors[0].Message}
	case err == nil && len(reply.Errors) > 0 && response.StatusCode != http.StatusNotFound:
		return &Refusal{status: response.StatusCode, Message: reply.Errors[0].Message}
	case err != nil || response.StatusCode != http.StatusOK || json.Unmarshal(reply.Data, result) != nil:
		return &unexpectedReply{url: api.URL, status: response.StatusCode, isEmpty: len(body) == 0}
	}
	return nil
}

// Redact makes text that came partly from a server safe to print.
func (api *API) Redact(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, strings.ReplaceAll(text, api.token, "[redacted]"))
}

// NewAdmin returns the engine's API, with the token from CONTEMBER_ADMIN_TOKEN.
func NewAdmin(base, token string, timeout time.Duration) (*API, error) {
	api, err := New("--engine", base, token, timeout)
	switch {
	case err != nil:
		return nil, err
	case timeout <= 0:
		return nil, errors.New("--timeout must be more than zero")
	case token == "":
		return nil, errors.New("set CONTEMBER_ADMIN_TOKEN to a token with the super_admin role")
	case !secret.IsToken(token):
		return nil, errors.New("CONTEMBER_ADMIN_TOKEN must have only letters, digits and underscores")
	}
	return api, nil
}
