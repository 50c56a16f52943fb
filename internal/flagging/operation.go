package flagging

import (
	"bytes"
	"encoding/json"
	"maps"
	"strings"
	"unicode/utf8"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/lexer"
	"github.com/vektah/gqlparser/v2/parser"
)

const (
	argument = "options"
	option   = "trustForwardedClientInfo"

	optionField = option + ": true"
	options     = "{" + optionField + "}"
)

var signIns = []string{"signIn", "signInIDP", "signInPasswordless"}

// operation is a GraphQL request.
type operation struct {
	query     string
	name      string
	variables object // nil if the request cannot carry any
}

// parse returns the document and the mutation that runs, or nil if op cannot be a sign-in.
func (op *operation) parse() (*ast.QueryDocument, *ast.OperationDefinition) {
	// U+FFFD may be all that decoding has left of a character in a password.
	if !strings.Contains(op.query, "signIn") || strings.ContainsRune(op.query, utf8.RuneError) {
		return nil, nil
	}
	doc, err := parser.ParseQueryWithTokenLimit(&ast.Source{Input: op.query}, maxTokens)
	if err != nil {
		return nil, nil
	}
	chosen := doc.Operations.ForName(op.name)
	if chosen == nil || chosen.Operation != ast.Mutation {
		return nil, nil
	}
	return doc, chosen
}

func (op *operation) signsIn() bool {
	doc, chosen := op.parse()
	return doc != nil && len(signInFields(doc, chosen)) > 0
}

// flag adds the option to each sign-in, and reports whether anything changed.
func (op *operation) flag() bool {
	doc, chosen := op.parse()
	if doc == nil {
		return false
	}

	// The operations that do not run are edited too. Two fields with one name must
	// keep equal arguments, and one of them may be in a fragment that is shared.
	text := newEditor(&ast.Source{Input: op.query})
	for _, definition := range doc.Operations {
		for _, field := range signInFields(doc, definition) {
			text.flagLiteral(field)
		}
	}
	changed := op.flagVariables(doc, chosen, text)
	if len(text.edits) > 0 {
		op.query, changed = text.String(), true
	}
	return changed
}

// flagLiteral handles a sign-in whose option does not come from a variable.
func (e *editor) flagLiteral(field *ast.Field) {
	given := field.Arguments.ForName(argument)
	switch {
	case len(field.Arguments) == 0:
		name := e.index(field.Position)
		if e.tokens[name+1].Kind == lexer.Colon { // that was an alias
			name += 2
		}
		e.replace(name, name, field.Name+"("+argument+": "+options+")")
	case given == nil:
		parenthesis := e.index(field.Arguments[0].Position) - 1
		e.replace(parenthesis, parenthesis, "("+argument+": "+options+", ")
	case given.Value.Kind == ast.NullValue:
		e.replaceValue(given.Value, options)
	case given.Value.Kind == ast.ObjectValue:
		if flag := given.Value.Children.ForName(option); flag == nil {
			brace := e.index(given.Value.Position)
			e.replace(brace, brace, "{"+optionField+" ")
		} else if flag.Kind == ast.NullValue || flag.Kind == ast.BooleanValue && flag.Raw == "false" {
			e.replaceValue(flag, "true")
		}
	}
}

// flagVariables handles the sign-ins whose options, or whose flag, is a variable.
// It reports whether it has changed one.
func (op *operation) flagVariables(doc *ast.QueryDocument, chosen *ast.OperationDefinition, text *editor) (changed bool) {
	whole := make(map[*ast.Value]bool) // each such use: does it stand for all of the options?
	for _, field := range signInFields(doc, chosen) {
		if given := field.Arguments.ForName(argument); given == nil {
			continue
		} else if given.Value.Kind == ast.Variable {
			whole[given.Value] = true
		} else if flag := given.Value.Children.ForName(option); flag != nil && flag.Kind == ast.Variable {
			whole[flag] = false
		}
	}
	if len(whole) == 0 || op.variables == nil {
		return false
	}
	shared := make(map[string]bool) // the variables that have another use as well
	for _, use := range variableUses(doc, chosen) {
		_, ours := whole[use]
		shared[use.Raw] = shared[use.Raw] || !ours
	}

	for use, isWhole := range whole {
		definition := chosen.VariableDefinitions.ForName(use.Raw)
		if definition == nil {
			continue
		}
		value, literal := json.RawMessage("true"), "true"
		if isWhole {
			value, literal = flaggedOptions(op.variables[use.Raw], definition)
		}
		switch {
		case value == nil:
		case !shared[use.Raw]:
			changed = changed || !bytes.Equal(op.variables[use.Raw], value)
			op.variables[use.Raw] = value
		// Its value must stay, so a literal takes its place. In a fragment, that could
		// leave another operation with an unused variable, which is an error.
		case literal != "" && (len(doc.Operations) == 1 || len(doc.Fragments) == 0):
			text.replaceValue(use, literal)
		}
	}
	return changed
}

// flaggedOptions returns a variable's value with the option set, or nil if it is no
// object. If that is the only option, it returns it as a literal too.
func flaggedOptions(given json.RawMessage, definition *ast.VariableDefinition) (value json.RawMessage, literal string) {
	if given == nil {
		fallback, err := definition.DefaultValue.Value(nil)
		if err != nil {
			return nil, ""
		}
		given = encode(fallback)
	}
	var fields object
	if json.Unmarshal(given, &fields) != nil {
		return nil, ""
	}
	flagged := object{}
	maps.Copy(flagged, fields)
	if flagged[option] = json.RawMessage("true"); len(flagged) == 1 {
		literal = options
	}
	return encode(flagged), literal
}
