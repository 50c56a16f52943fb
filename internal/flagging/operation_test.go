package flagging

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/parser"
)

// F stands for the option's name. An empty want means no change.
var cases = []struct{ query, name, variables, want, wantVariables string }{
	{query: `mutation { signIn(email: "a") { ok } }`, want: `mutation { signIn(options: {F: true}, email: "a") { ok } }`},
	{query: `mutation{a:signInIDP{ok} signInPasswordless}`, want: `mutation{a:signInIDP(options: {F: true}){ok} signInPasswordless(options: {F: true})}`},
	{query: `mutation { signIn(options: null) }`, want: `mutation { signIn(options: {F: true}) }`},
	{query: `mutation { signIn(options: {}) }`, want: `mutation { signIn(options: {F: true }) }`},
	{query: `mutation { signIn(options: {a: 1}) }`, want: `mutation { signIn(options: {F: true a: 1}) }`},
	{query: `mutation { signIn(options: {a: 1, F: false}) }`, want: `mutation { signIn(options: {a: 1, F: true}) }`},
	{query: `mutation { signIn(options: {F: null}) }`, want: `mutation { signIn(options: {F: true}) }`},
	{
		query: "\ufeffmutation { # žluť signIn(\r\n a: x(p: \"😀\\ud83d\\ude00\\\" signIn(\", q: \"\"\"é\n \\\"\"\" \"\"\") b # é\n : signIn # é\n ( # é\n p: \"é\") }",
		want:  "\ufeffmutation { # žluť signIn(\r\n a: x(p: \"😀\\ud83d\\ude00\\\" signIn(\", q: \"\"\"é\n \\\"\"\" \"\"\") b # é\n : signIn # é\n (options: {F: true},  # é\n p: \"é\") }",
	},
	{
		query: `mutation { ...a ... on Mutation { ...a ... { b: signIn(e: 1) } } } fragment a on Mutation { signIn(e: 2) ...a }`,
		want:  `mutation { ...a ... on Mutation { ...a ... { b: signIn(options: {F: true}, e: 1) } } } fragment a on Mutation { signIn(options: {F: true}, e: 2) ...a }`,
	},
	{
		query: `query q { signIn(e: 1) } mutation a { ...f } mutation b { ...f signIn(e: 1) } fragment f on Mutation { signIn(e: 1) }`, name: "a",
		want: `query q { signIn(e: 1) } mutation a { ...f } mutation b { ...f signIn(options: {F: true}, e: 1) } fragment f on Mutation { signIn(options: {F: true}, e: 1) }`,
	},

	{query: `mutation($o: O) { signIn(options: $o) }`, wantVariables: `{"o":{"F":true}}`},
	{query: `mutation($o: O) { signIn(options: $o) }`, variables: `{"o":null}`, wantVariables: `{"o":{"F":true}}`},
	{query: `mutation($o: O = {a: 1}) { signIn(options: $o) }`, wantVariables: `{"o":{"a":1,"F":true}}`},
	{
		query: `mutation($o: O) { signIn(options: $o) b: signInIDP(options: $o) }`, variables: `{"o":{"a":1.10,"F":false},"p":"\ud800<"}`,
		wantVariables: `{"o":{"a":1.10,"F":true},"p":"\ud800<"}`,
	},
	{query: `mutation($f: B = false) { signIn(options: {F: $f}) }`, wantVariables: `{"f":true}`},
	{
		query: `mutation a($f: B) { signIn(options: {F: $f}) } mutation b($f: B) { x(y: $f) }`, name: "a", variables: `{"f":false}`,
		wantVariables: `{"f":true}`,
	},
	{
		query: `mutation($f: B) { signIn(options: {F: $ f}) { ...r } } fragment r on R { ok @skip(if: $f) }`, variables: `{"f":false}`,
		want: `mutation($f: B) { signIn(options: {F: true}) { ...r } } fragment r on R { ok @skip(if: $f) }`,
	},
	{
		query: `mutation($o: O) { signIn(options: $o) createSessionToken(options: $o) }`, variables: `{"o":{"F":false}}`,
		want: `mutation($o: O) { signIn(options: {F: true}) createSessionToken(options: $o) }`,
	},

	{query: `mutation { signIn(options: {F: true}) }`},
	{query: `mutation($o: O) { signIn(options: $o) }`, variables: `{"o":{"F":true}}`},
	{query: `mutation { signIn: signOut { signIn(a: 1) } initSignInPasswordless(e: "signIn") createSessionToken(e: 1) }`},
	{query: `{ signIn(e: 1) }`},
	{query: `mutation a { signIn(e: 1) } mutation b { signIn(e: 1) }`},
	{query: `mutation a { signIn(e: 1) } query b { me }`, name: "b"},
	{query: `mutation a { signIn(e: 1) }`, name: "b"},
	{query: `mutation { signIn(e: 1) `},
	{query: `mutation { signIn(options: "F") b: signIn(options: {F: 0}) c: signIn(options: $undefined) }`},
	{query: `mutation($o: O) { signIn(options: $o) }`, variables: `{"o":[]}`},
	{query: `mutation($o: O) { signIn(options: $o) x(y: [{z: $o}]) }`, variables: `{"o":{"a":1}}`},
	{query: `mutation a($f: B) { ...s x(y: $f) } mutation b($f: B) { ...s } fragment s on M { signIn(options: {F: $f}) }`, name: "a"},
	{query: `mutation { signIn(e: [` + strings.Repeat("1,", maxTokens) + `]) }`},
}

func spell(text string) string { return regexp.MustCompile(`\bF\b`).ReplaceAllString(text, option) }

func newOperation(query, name, variables string) (operation, bool) {
	op := operation{query: query, name: name}
	return op, json.Unmarshal([]byte(cmp.Or(variables, "{}")), &op.variables) == nil && op.variables != nil
}

func TestFlag(t *testing.T) {
	for _, c := range cases {
		op, _ := newOperation(spell(c.query), c.name, spell(c.variables))
		changed, variables := op.flag(), string(encode(op.variables))
		if changed != (c.want+c.wantVariables != "") || op.query != spell(cmp.Or(c.want, c.query)) ||
			variables != spell(cmp.Or(c.wantVariables, c.variables, "{}")) {
			t.Errorf("%.200s\ngave %t: %.300s with %s", c.query, changed, op.query, variables)
		}
	}
}

// meaning spells out what an operation asks for, with its fragments and variables
// put in and the option taken out. It shares no code with the editor.
type meaning struct {
	doc       *ast.QueryDocument
	variables map[string]any
	text      strings.Builder
	seen      map[string]bool
	unflagged int // the sign-ins without the option
}

func meaningOf(t *testing.T, op operation) *meaning {
	doc, err := parser.ParseQuery(&ast.Source{Input: op.query})
	if err != nil {
		t.Fatalf("%q: %v", op.query, err)
	}
	m, chosen := &meaning{doc: doc, seen: make(map[string]bool)}, doc.Operations.ForName(op.name)
	decoder := json.NewDecoder(bytes.NewReader(encode(op.variables)))
	decoder.UseNumber()
	_ = decoder.Decode(&m.variables)
	for _, definition := range chosen.VariableDefinitions {
		fmt.Fprintf(&m.text, "$%s: %s = %s ", definition.Variable, definition.Type, definition.DefaultValue)
		if _, given := m.variables[definition.Variable]; !given {
			m.variables[definition.Variable] = m.value(definition.DefaultValue)
		}
	}
	m.selections(chosen.SelectionSet, chosen.Directives, true)
	return m
}

func (m *meaning) value(value *ast.Value) any {
	result, err := value.Value(m.variables)
	if err != nil {
		return value.String()
	}
	return result
}

func (m *meaning) arguments(arguments ast.ArgumentList, signIn bool) {
	var flagged bool
	for _, given := range arguments {
		value := m.value(given.Value)
		if fields, isObject := value.(map[string]any); signIn && given.Name == "options" && (isObject || value == nil) {
			flagged, fields = flagged || fields[option] == true, maps.Clone(fields)
			if delete(fields, option); len(fields) == 0 {
				continue
			}
			value = fields
		}
		fmt.Fprintf(&m.text, "%s: %s ", given.Name, encode(value))
	}
	if signIn && !flagged {
		m.unflagged++
	}
}

func (m *meaning) selections(selections ast.SelectionSet, directives ast.DirectiveList, top bool) {
	for _, directive := range directives {
		m.text.WriteString("@" + directive.Name + " ")
		m.arguments(directive.Arguments, false)
	}
	m.text.WriteString("{")
	for _, selection := range selections {
		switch s := selection.(type) {
		case *ast.Field:
			m.text.WriteString(s.Alias + ": " + s.Name + " ")
			// A fragment used both at the top and further down cannot be valid.
			m.arguments(s.Arguments, slices.Contains(signIns, s.Name) && (top || len(m.doc.Fragments) > 0))
			m.selections(s.SelectionSet, s.Directives, false)
		case *ast.InlineFragment:
			m.text.WriteString("on " + s.TypeCondition)
			m.selections(s.SelectionSet, s.Directives, top)
		case *ast.FragmentSpread:
			m.text.WriteString("..." + s.Name)
			m.selections(nil, s.Directives, top)
			if fragment := m.doc.Fragments.ForName(s.Name); fragment != nil && !m.seen[s.Name] {
				m.seen[s.Name] = true
				m.selections(fragment.SelectionSet, fragment.Directives, top)
			}
		}
	}
	m.text.WriteString("}")
}

// FuzzFlag checks that apart from the option, the operation means the same.
func FuzzFlag(f *testing.F) {
	for _, c := range cases {
		f.Add(spell(c.query), c.name, spell(c.variables))
	}
	f.Fuzz(func(t *testing.T, query, name, variables string) {
		before, ok := newOperation(query, name, variables)
		after, _ := newOperation(query, name, variables)
		if !ok {
			return
		}
		if !after.flag() {
			if !reflect.DeepEqual(before, after) {
				t.Fatalf("%+v became %+v, and no change was reported", before, after)
			}
			return
		}
		was, is := meaningOf(t, before), meaningOf(t, after)
		if was.text.String() != is.text.String() || is.unflagged > was.unflagged {
			t.Fatalf("%q became %q\nwas %s\nis  %s", query, after.query, &was.text, &is.text)
		}
	})
}
