package flagging

import (
	"maps"
	"slices"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/lexer"
)

// editor replaces single tokens of a document and keeps all other text. To print
// the parsed document again would respell its strings, passwords among them.
type editor struct {
	source string
	tokens []lexer.Token // without comments; the last is the end of the text
	edits  map[int]edit  // by first token, so a fragment that is used twice is edited once
}

type edit struct {
	last int
	text string
}

// newEditor takes a source that has parsed.
func newEditor(source *ast.Source) *editor {
	e := &editor{source: source.Input, edits: make(map[int]edit)}
	for reader := lexer.New(source); ; {
		token, err := reader.ReadToken()
		if token.Kind != lexer.Comment {
			e.tokens = append(e.tokens, token)
		}
		if err != nil || token.Kind == lexer.EOF {
			return e
		}
	}
}

// index returns the number of the token at a position.
func (e *editor) index(position *ast.Position) int {
	i, _ := slices.BinarySearchFunc(e.tokens, position.Start, func(token lexer.Token, start int) int { return token.Pos.Start - start })
	return i
}

func (e *editor) replace(first, last int, text string) { e.edits[first] = edit{last, text} }

// replaceValue takes a value that is one word or a variable.
func (e *editor) replaceValue(value *ast.Value, text string) {
	first := e.index(value.Position)
	if value.Kind == ast.Variable {
		e.replace(first, first+1, text)
	} else {
		e.replace(first, first, text)
	}
}

func (e *editor) String() string {
	source := []rune(e.source) // positions count runes
	var out strings.Builder
	var copied int
	for _, first := range slices.Sorted(maps.Keys(e.edits)) {
		out.WriteString(string(source[copied:e.tokens[first].Pos.Start]))
		out.WriteString(e.edits[first].text)
		copied = e.tokens[e.edits[first].last].Pos.End
	}
	out.WriteString(string(source[copied:]))
	return out.String()
}
