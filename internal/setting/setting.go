// Package setting reads and checks the values of options. No error holds a secret.
package setting

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/caddy-contember/caddy-contember/internal/secret"
)

var placeholderPattern = regexp.MustCompile(`\{[^{}]*\}`)

// Expand replaces {env.NAME} and {file./path} in a setting.
//
// Caddy's replacer does not fit secrets: it takes an unreadable file for an empty
// one, trims bytes off UTF-16, and quotes unknown placeholders in its errors.
func Expand(setting string) (string, error) {
	var errs []error
	text := placeholderPattern.ReplaceAllStringFunc(setting, func(placeholder string) string {
		kind, name, _ := strings.Cut(placeholder[1:len(placeholder)-1], ".")
		switch kind {
		case "env":
			return secret.Text(os.Getenv(name))
		case "file":
			content, err := os.ReadFile(name) //nolint:gosec // The operator names the file.
			errs = append(errs, withRemedy(err, name))
			return secret.Text(string(content))
		default:
			errs = append(errs, unknownPlaceholder(placeholder))
			return ""
		}
	})
	return text, errors.Join(errs...)
}

// Files returns the paths that Expand reads for settings.
func Files(settings ...string) (paths []string) {
	for _, setting := range settings {
		for _, placeholder := range placeholderPattern.FindAllString(setting, -1) {
			if path, ok := strings.CutPrefix(placeholder[1:len(placeholder)-1], "file."); ok {
				paths = append(paths, path)
			}
		}
	}
	return paths
}

// withRemedy takes the result of reading a file, which a service does as another user and in another folder than its operator.
func withRemedy(err error, path string) error {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; Caddy runs with the user id %d, so let that user read the file", err, os.Getuid())
	case errors.Is(err, fs.ErrNotExist) && !filepath.IsAbs(path):
		folder, _ := os.Getwd()
		return fmt.Errorf("%w; Caddy works in the folder %s, so if the file is in another, write its full path", err, folder)
	default:
		return err
	}
}

func unknownPlaceholder(placeholder string) error {
	// This is what the Caddyfile makes of {file.name} if the name has no dot and no slash.
	if strings.HasPrefix(placeholder, "{http.request.uri.path.file.") {
		return errors.New("the Caddyfile takes {file.<name>} for a part of the request's path; put ./ before the name, as in {file../<name>}")
	}
	return errors.New("unknown placeholder; only {env.NAME} and {file./path} work here")
}

// Word checks that an option is unset or one of words.
func Word(value string, words ...string) error {
	if value == "" || slices.Contains(words, value) {
		return nil
	}
	return fmt.Errorf("unknown value %s; use %s", secret.Quote(value), strings.Join(words, " or "))
}

// reservedHeaders have a meaning to HTTP or to this handler that no option may
// take over.
var reservedHeaders = []string{
	"Accept-Encoding", "Authorization", "Connection", "Content-Length", "Content-Type", "Cookie",
	"Host", "Origin", "Transfer-Encoding", "Upgrade", "User-Agent",
}

// Header returns the canonical form of a header name, or fallback.
func Header(option, name, fallback string) (string, error) {
	if name == "" {
		return fallback, nil
	}
	if !httpguts.ValidHeaderFieldName(name) {
		return "", fmt.Errorf("%s: %s is not a header name", option, secret.Quote(name))
	}
	canonical := http.CanonicalHeaderKey(name)
	if slices.Contains(reservedHeaders, canonical) {
		return "", fmt.Errorf("%s: the header %q has another use", option, name)
	}
	return canonical, nil
}
