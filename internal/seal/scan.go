package seal

import (
	"bytes"
	"encoding/json"
	"errors"
)

// ErrNotJSON means that a document is malformed or cut short, so its strings
// cannot be told from the rest.
var ErrNotJSON = errors.New("not a complete JSON document")

// ReplaceTokens returns doc with every JSON string that has the shape of a
// token replaced, and how many there were. For each, replace appends the text
// to put between the quotes. All other bytes stay as they are.
//
// It goes by shape since field names say nothing: the caller of a GraphQL API
// chooses them with aliases.
func ReplaceTokens(doc []byte, replace func(dst []byte, token Token) []byte) ([]byte, int, error) {
	if !json.Valid(doc) {
		return nil, 0, ErrNotJSON
	}
	var out []byte
	var copied, count int
	for start := 0; start < len(doc); start++ {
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
		if escaped {
			text = unescapeIfToken(doc[start : end+1])
		}
		if token, ok := ParseToken(text); ok {
			if out == nil {
				out = make([]byte, 0, len(doc)+sealedLen)
			}
			out = replace(append(out, doc[copied:start+1]...), token)
			copied = end
			count++
		}
		start = end
	}
	if count == 0 {
		return doc, 0, nil
	}
	return append(out, doc[copied:]...), count, nil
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
