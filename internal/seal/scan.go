package seal

import (
	"bytes"
	"encoding/json"
	"errors"
)

// ErrNotJSON means that a document is malformed or cut short, so its strings
// cannot be told from the rest.
var ErrNotJSON = errors.New("not a complete JSON document")

// Match is a JSON string that has the shape of a token.
type Match struct {
	Token Token

	// It is the name of a field, or stands among GraphQL's errors. The engine puts no token of
	// its own there, but does repeat the caller's aliases.
	Echoed bool

	start, end int // of the text between its quotes
}

// FindTokens returns every such string in doc.
//
// It goes by shape since field names say nothing: the caller of a GraphQL API
// chooses them with aliases.
func FindTokens(doc []byte) (matches []Match, err error) {
	if !json.Valid(doc) {
		return nil, ErrNotJSON
	}
	var depth int
	var inErrors bool
	for start := 0; start < len(doc); start++ {
		switch doc[start] {
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
		if doc[start] != '"' {
			continue
		}
		end, escaped := start+1, false
		for ; doc[end] != '"'; end++ { // valid JSON closes its strings
			if doc[end] == '\\' {
				escaped = true
				end++
			}
		}
		text := doc[start+1 : end]
		isName := bytes.HasPrefix(bytes.TrimLeft(doc[end+1:], " \t\r\n"), []byte(":"))
		if isName && depth == 1 {
			inErrors = string(text) == "errors"
		}
		if escaped {
			text = unescapeIfToken(doc[start : end+1])
		}
		if token, ok := ParseToken(text); ok {
			matches = append(matches, Match{token, isName || inErrors, start + 1, end})
		}
		start = end
	}
	return matches, nil
}

// ReplaceTokens returns doc with the matches of FindTokens replaced. For each, replace
// appends the text to put between the quotes. All other bytes stay as they are.
func ReplaceTokens(doc []byte, matches []Match, replace func(dst []byte, token Token) []byte) []byte {
	out := make([]byte, 0, len(doc)+len(matches)*(sealedLen-2*tokenSize))
	var copied int
	for _, match := range matches {
		out = replace(append(out, doc[copied:match.start]...), match.Token)
		copied = match.end
	}
	return append(out, doc[copied:]...)
}

// unescapeIfToken decodes a quoted string that may spell a token with \u00XX
// escapes. For any other it returns nil.
func unescapeIfToken(quoted []byte) []byte {
	var text string
	if len(quoted) != 2+2*tokenSize+5*bytes.Count(quoted, []byte(`\u00`)) || json.Unmarshal(quoted, &text) != nil {
		return nil
	}
	return []byte(text)
}
