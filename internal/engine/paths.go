// Package engine holds what the edge knows of the engine's HTTP interface: how it
// routes, and the shape of its errors.
package engine

import (
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// The reasons why Caddy and the engine could route a request differently. Clients read these.
var (
	errHost         = errors.New("the Host header has a comma")
	errNoPath       = errors.New("the path does not start with a slash")
	errEmptySegment = errors.New("the path has a doubled slash")
	errDotSegment   = errors.New("the path has a . or .. segment")
	errEscape       = errors.New("the path has a backslash, a percent sign, or an escaped slash, letter, digit or one of -._~")
)

// CheckRouting returns an error if Caddy's matchers and the engine could take a
// request for different routes. sent is the URL as the client sent it, and
// current is what Caddy's rewrites have made of it.
//
// Matchers decode the path, and then drop dot segments and doubled slashes. The
// engine decodes nothing, keeps doubled slashes, and knows %2e for a dot. A prefix
// is stripped in a third way, before decoding. We imitate none of them: a path
// passes only if it gives them nothing to differ about.
func CheckRouting(host string, sent, current *url.URL) error {
	// The engine parses "http://" + host + path, with the host cut at its first
	// comma. Given ",x", /content/tenant becomes /tenant on the host "content".
	if strings.Contains(host, ",") {
		return errHost
	}
	if err := checkPath(current); err != nil || sent.Path == current.Path && sent.RawPath == current.RawPath {
		return err
	}
	// Matchers and a stripped prefix both merge doubled slashes, so sent may have them.
	return checkSegments(sent)
}

func checkPath(u *url.URL) error {
	switch {
	case u.Opaque != "" || u.Path != "" && u.Path[0] != '/':
		return errNoPath
	case strings.Contains(u.Path, "//"):
		return errEmptySegment
	default:
		return checkSegments(u)
	}
}

func checkSegments(u *url.URL) error {
	// Even dot segments on which all agree could climb out of a prefix that a
	// later rewrite adds.
	if strings.Contains(u.Path, ".") {
		for segment := range strings.SplitSeq(u.Path, "/") {
			if segment == "." || segment == ".." {
				return errDotSegment
			}
		}
	}
	// A backslash is a slash on Windows, and a rewrite may decode a second time.
	if strings.Contains(u.Path, `\`) || strings.Contains(u.Path, "%") || u.RawPath != "" && needlessEscape.MatchString(u.RawPath) {
		return errEscape
	}
	return nil
}

// needlessEscape matches the escapes of - . / 0-9 A-Z _ a-z and ~.
var needlessEscape = regexp.MustCompile(`(?i)%(2[d-f]|3[0-9]|[46][1-9a-f]|[57][0-9a]|5f|7e)`)

// MintsNoTokens reports whether the engine is sure to take r for one of its routes that mint no tokens.
func MintsNoTokens(r *http.Request) bool {
	// A header_up can change the host after CheckRouting. In place of an invalid one, net/http
	// sends an empty one, which to the engine is like ",x".
	isPlainHost := !strings.Contains(r.Host, ",") && httpguts.ValidHostHeader(r.Host)
	return isPlainHost && isStreamingPath(r.URL)
}

func isStreamingPath(u *url.URL) bool {
	route, _, nested := strings.Cut(strings.Trim(u.Path, "/"), "/")
	switch strings.ToLower(route) {
	case "import", "export":
		return !nested && checkPath(u) == nil
	case "content", "system", "actions":
		return nested && checkPath(u) == nil
	default:
		return false
	}
}

// IsTenantPath reports whether u names the Tenant API, perhaps under a prefix that
// is yet to be stripped. It is not the opposite of MintsNoTokens: many paths are
// neither.
func IsTenantPath(u *url.URL) bool {
	prefix, named := strings.CutSuffix(strings.TrimSuffix(strings.ToLower(u.Path), "/"), "/tenant")
	return named && !projectRoute.MatchString(prefix)
}

var projectRoute = regexp.MustCompile(`/(content/[^/]+|system|actions)$`)
