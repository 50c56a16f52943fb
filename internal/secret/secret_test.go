package secret

import (
	"encoding/binary"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"
)

func utf16Of(order binary.AppendByteOrder, s string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func TestClean(t *testing.T) {
	for saved, want := range map[string]string{
		"":                     "",
		"k":                    "k",
		"Bearer":               "",
		"Bearer \n":            "",
		"Bearerkey":            "Bearerkey",
		"BEARER\tkey":          "key",
		`"Bearer key"` + "\n":  "key",
		`'key'`:                "key",
		`"key'`:                `"key'`,
		"\u00a0key\u00a0":      "key",
		"two words, kept as é": "two words, kept as é",
		utf16Of(binary.LittleEndian, "\ufeffžluťoučký 🐎\r\n"): "žluťoučký 🐎",
	} {
		if got := Clean(saved); got != want {
			t.Errorf("Clean(%q) = %q, want %q", saved, got, want)
		}
	}
}

func FuzzClean(f *testing.F) {
	for _, seed := range []string{"abc_123", "\xff\xfek\x00", "\xfe\xff\x00", "Bearer x", `"`} {
		f.Add(seed)
	}
	engine := regexp.MustCompile(`^\w+$`)
	f.Fuzz(func(t *testing.T, s string) {
		if got := Clean(s); got != strings.TrimSpace(got) {
			t.Fatalf("Clean(%q) = %q keeps white space", s, got)
		}
		if IsToken(s) != engine.MatchString(s) {
			t.Fatalf("IsToken(%q) disagrees with the engine's pattern", s)
		}
		if !IsToken(s) || strings.EqualFold(s, "Bearer") {
			return
		}
		for _, text := range []string{s, s + "\r\n", "\ufeff" + s + "\n", "Bearer " + s, `"` + s + `"`} {
			for _, saved := range []string{text, utf16Of(binary.LittleEndian, text), utf16Of(binary.BigEndian, text)} {
				if got := Clean(saved); got != s {
					t.Fatalf("Clean(%q) = %q, want %q", saved, got, s)
				}
			}
		}
	})
}
