// Package secret reads secrets the way people save them.
package secret

import (
	"encoding/binary"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf16"
)

// Clean returns the secret in saved without what editors, shells and
// copy-and-paste put around it: a text encoding, white space, quotes and a
// "Bearer " prefix.
//
// Session keys are derived from the result. A change to what Clean returns for
// a secret that works today signs out everybody who uses that secret.
func Clean(saved string) string {
	s := strings.TrimSpace(Text(saved))
	if n := len(s); n >= 2 && s[0] == s[n-1] && (s[0] == '"' || s[0] == '\'') {
		s = strings.TrimSpace(s[1 : n-1])
	}
	if token, ok := CutBearer(s); ok {
		return token
	}
	return s
}

// CutBearer returns what follows the Bearer scheme in s, in any letter case.
// A bare "Bearer" has an empty token.
func CutBearer(s string) (token string, ok bool) {
	const scheme = "Bearer"
	if len(s) < len(scheme) || !strings.EqualFold(s[:len(scheme)], scheme) {
		return "", false
	}
	rest := s[len(scheme):]
	if rest != "" && rest[0] != ' ' && rest[0] != '\t' {
		return "", false
	}
	return strings.TrimSpace(rest), true
}

// Text returns saved as UTF-8 with no byte-order mark. UTF-16 is recognised by
// its mark, or by the zero byte in an ASCII first character.
func Text(saved string) string {
	var order binary.ByteOrder
	switch {
	case len(saved) < 2:
		return saved
	case saved[:2] == "\xff\xfe", saved[1] == 0:
		order = binary.LittleEndian
	case saved[:2] == "\xfe\xff", saved[0] == 0:
		order = binary.BigEndian
	default:
		return strings.TrimPrefix(saved, "\ufeff")
	}
	raw := []byte(saved)
	units := make([]uint16, len(raw)/2)
	for i := range units {
		units[i] = order.Uint16(raw[2*i:])
	}
	return strings.TrimPrefix(string(utf16.Decode(units)), "\ufeff")
}

// IsToken reports whether the engine accepts s as a bearer token: ^\w+$.
func IsToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(c rune) bool {
		return c != '_' && (c < '0' || c > '9') && (c < 'a' || c > 'z') && (c < 'A' || c > 'Z')
	})
}

var lookalike = regexp.MustCompile(`[[:alnum:]+/=]{20}|[\w-]{32}`)

// LooksSecret reports whether value may be a secret that was pasted in the wrong place.
func LooksSecret(value string) bool { return lookalike.MatchString(value) }

// Quote quotes a bad value for an error message, unless it looks secret.
func Quote(value string) string {
	if LooksSecret(value) {
		return "(a value that looks like a secret)"
	}
	return strconv.Quote(value)
}
