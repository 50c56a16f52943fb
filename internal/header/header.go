// Package header reads and edits HTTP headers without the copies and the
// canonicalisation that net/http's methods make on each call.
package header

import (
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"
)

// First returns the first line of a header, which is the one the engine reads.
func First(lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	return lines[0]
}

// RemoveItems takes the items that match out of a header that is a list, and
// leaves a header with none of them as it is. The old lines are not written to:
// the original request shares them.
func RemoveItems(header http.Header, name, sep string, match func(item string) bool) {
	matches := func(line string) bool {
		for item := range strings.SplitSeq(line, sep) {
			if match(Trim(item)) {
				return true
			}
		}
		return false
	}
	if !slices.ContainsFunc(header[name], matches) {
		return
	}
	var kept []string
	for item := range strings.SplitSeq(strings.Join(header[name], sep), sep) {
		if item = Trim(item); item != "" && !match(item) {
			kept = append(kept, item)
		}
	}
	if kept == nil {
		delete(header, name)
	} else {
		header[name] = []string{strings.Join(kept, sep+" ")}
	}
}

// Trim removes HTTP's optional white space from both ends of s.
func Trim(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}

// Truncate cuts s to at most n bytes, and not inside a UTF-8 sequence.
func Truncate(s string, n int) string {
	if len(s) <= n {
		return s
	}
	for end := n; end > n-utf8.UTFMax; end-- {
		if utf8.RuneStart(s[end]) {
			return s[:end]
		}
	}
	return s[:n]
}
