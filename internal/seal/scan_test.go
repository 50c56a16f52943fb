package seal

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func mark(dst []byte, token Token) []byte { return fmt.Appendf(dst, "<%x>", token) }

func findAndReplace(doc []byte, replace func([]byte, Token) []byte) ([]byte, int, error) {
	matches, err := FindTokens(doc)
	if err != nil {
		return nil, 0, err
	}
	return ReplaceTokens(doc, matches, replace), len(matches), nil
}

var scanCases = map[string]string{
	`"T"`:                          `"<T>"`,
	` {"T" :[ "T","T" ], "a":1.0}`: ` {"<T>" :[ "<T>","<T>" ], "a":1.0}`,
	`["\\","T"]`:                   `["\\","<T>"]`,
	`["\"T","T\"","T0"," T"]`:      `["\"T","T\"","T0"," T"]`,
	`"{\"a\":\"T\"}"`:              `"{\"a\":\"T\"}"`,

	`"\u0061` + pinnedToken[1:] + `"`: `"<T>"`,
	`"\u0041` + pinnedToken[1:] + `"`: `"\u0041` + pinnedToken[1:] + `"`,
}

func TestReplaceTokens(t *testing.T) {
	for doc, want := range scanCases {
		doc, want = strings.ReplaceAll(doc, "T", pinnedToken), strings.ReplaceAll(want, "T", pinnedToken)
		if got, count, err := findAndReplace([]byte(doc), mark); string(got) != want || count != strings.Count(want, "<") || err != nil {
			t.Errorf("%s\ngave %s, %d, %v", doc, got, count, err)
		}
	}
}

// lex lists the parts of a JSON document as encoding/json reads them.
func lex(doc []byte) (parts []any) {
	decoder := json.NewDecoder(bytes.NewReader(doc))
	decoder.UseNumber()
	for {
		part, err := decoder.Token()
		if err != nil {
			return parts
		}
		parts = append(parts, part)
	}
}

func FuzzReplaceTokens(f *testing.F) {
	for doc := range scanCases {
		f.Add([]byte(strings.ReplaceAll(doc, "T", pinnedToken)))
	}
	f.Add([]byte(`{"token":"` + pinnedToken))
	shape := regexp.MustCompile(`^[0-9a-f]{40}$`)
	f.Fuzz(func(t *testing.T, doc []byte) {
		got, count, err := findAndReplace(doc, mark)
		if !json.Valid(doc) {
			if got != nil || !errors.Is(err, ErrNotJSON) {
				t.Fatalf("%q gave %q, %v", doc, got, err)
			}
			return
		}
		want, tokens := lex(doc), 0
		for i, part := range want {
			if text, _ := part.(string); shape.MatchString(text) {
				want[i] = "<" + text + ">"
				tokens++
			}
		}
		if err != nil || count != tokens || !slices.Equal(lex(got), want) || count == 0 && !bytes.Equal(got, doc) {
			t.Fatalf("%q gave %q, %d, %v", doc, got, count, err)
		}
	})
}

// BenchmarkSeal seals replies of 1 to 10,000 sign-ins, each of the usual size.
func BenchmarkSeal(b *testing.B) {
	ring := keyring(b, pinnedSecret)
	const signIn = `{"mutation":{"ok":true,"error":null,"result":{"token":"` + pinnedToken + `","person":{"id":` +
		`"5f1d7a52-9c1e-4a5e-8a43-0d6f2f1b7c11","email":"someone@example.com","name":"Some One"}}}}`
	for _, n := range []int{1, 10, 100, 10000} {
		doc := []byte("[" + strings.Repeat(signIn+",", n-1) + signIn + "]")
		b.Run(fmt.Sprintf("bytes=%d", len(doc)), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, count, _ := findAndReplace(doc, ring.AppendSealed); count != n {
					b.Fatal(count)
				}
			}
		})
	}
}
