package check

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

const maxReply = 1 << 20

// tenantAPI calls the Tenant API at one URL, and at no other.
type tenantAPI struct {
	url    string
	token  string
	client *http.Client
}

// apiError is a refusal in the engine's own format, so something did answer.
type apiError struct {
	status  int
	message string
}

func (e *apiError) Error() string { return fmt.Sprintf("%s (HTTP %d)", e.message, e.status) }

func newTenantAPI(flag, base, token string, timeout time.Duration) (*tenantAPI, error) {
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
	return &tenantAPI{url: u.String(), token: token, client: &http.Client{
		Timeout:       timeout,
		Transport:     &http.Transport{DisableKeepAlives: true}, // and no proxy from the environment
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// call runs a GraphQL operation and decodes its data into result.
func (api *tenantAPI) call(ctx context.Context, query string, variables map[string]any, header http.Header, result any) error {
	body, err := json.Marshal(map[string]any{"query": query, "variables": variables})
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, api.url, bytes.NewReader(body))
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
		return fmt.Errorf("%s redirects to %s, and redirects are not followed", api.url, strconv.Quote(response.Header.Get("Location")))
	}
	if body, err = io.ReadAll(io.LimitReader(response.Body, maxReply)); err != nil {
		return fmt.Errorf("reading from %s: %w", api.url, err)
	}

	var reply struct {
		Data   json.RawMessage
		Errors []struct{ Message string }
	}
	switch err := json.Unmarshal(body, &reply); {
	case err == nil && len(reply.Errors) > 0 && response.StatusCode != http.StatusNotFound && response.StatusCode < 500:
		return &apiError{status: response.StatusCode, message: reply.Errors[0].Message}
	case err != nil || response.StatusCode != http.StatusOK || json.Unmarshal(reply.Data, result) != nil:
		return fmt.Errorf("%s answers HTTP %d, and not as a Tenant API does", api.url, response.StatusCode)
	}
	return nil
}
