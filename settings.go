package contember

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/caddy-contember/caddy-contember/internal/secret"
)

var (
	placeholderPattern = regexp.MustCompile(`\{[^{}]*\}`)
	secretPattern      = regexp.MustCompile(`[[:alnum:]+/=]{20}|[\w-]{32}`)
)

// expandSetting replaces {env.NAME} and {file./path} in a setting.
//
// Caddy's replacer does not fit secrets: it takes an unreadable file for an empty
// one, trims bytes off UTF-16, and quotes unknown placeholders in its errors.
func expandSetting(setting string) (string, error) {
	var errs []error
	text := placeholderPattern.ReplaceAllStringFunc(setting, func(placeholder string) string {
		kind, name, _ := strings.Cut(placeholder[1:len(placeholder)-1], ".")
		switch kind {
		case "env":
			return secret.Text(os.Getenv(name))
		case "file":
			content, err := os.ReadFile(name) //nolint:gosec // The operator names the file.
			errs = append(errs, err)
			return secret.Text(string(content))
		default:
			errs = append(errs, errors.New("unknown placeholder; only {env.NAME} and {file./path} work here"))
			return ""
		}
	})
	return text, errors.Join(errs...)
}

// secretSetting returns the secret that a setting stands for. No error holds it.
func secretSetting(setting string) (string, error) {
	text, err := expandSetting(setting)
	if err != nil {
		return "", err
	}
	value := secret.Clean(text)
	if value != "" {
		return value, nil
	}
	if placeholder := placeholderPattern.FindString(setting); placeholder != "" {
		return "", fmt.Errorf("%s is empty or not set", placeholder)
	}
	return "", errors.New("is empty")
}

// wordSetting checks that an option is unset or one of words.
func wordSetting(option, value string, words ...string) error {
	if value == "" || slices.Contains(words, value) {
		return nil
	}
	return fmt.Errorf("%s: unknown value %s; use %s", option, quoteUnlessSecret(value), strings.Join(words, " or "))
}

// reservedHeaders have a meaning to HTTP or to this handler that no option may
// take over.
var reservedHeaders = []string{
	"Accept-Encoding", headerAuthorization, "Connection", "Content-Length", "Content-Type", "Cookie",
	"Host", "Origin", "Transfer-Encoding", "Upgrade", headerUserAgent, headerClientUserAgent,
}

// headerSetting returns the canonical form of a header name, or fallback.
func headerSetting(option, name, fallback string) (string, error) {
	if name == "" {
		return fallback, nil
	}
	if !httpguts.ValidHeaderFieldName(name) {
		return "", fmt.Errorf("%s: %s is not a header name", option, quoteUnlessSecret(name))
	}
	canonical := http.CanonicalHeaderKey(name)
	if slices.Contains(reservedHeaders, canonical) {
		return "", fmt.Errorf("%s: the header %q has another use", option, name)
	}
	return canonical, nil
}

// quoteUnlessSecret quotes a bad value for an error message, unless it may be a
// secret that was pasted in the wrong place.
func quoteUnlessSecret(value string) string {
	if secretPattern.MatchString(value) {
		return "(a value that looks like a secret)"
	}
	return strconv.Quote(value)
}
