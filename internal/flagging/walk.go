package flagging

import (
	"slices"

	"github.com/vektah/gqlparser/v2/ast"
)

// walk visits the selections of an operation, through each fragment once. It
// enters a field if visit returns true.
func walk(doc *ast.QueryDocument, definition *ast.OperationDefinition, visit func(field *ast.Field, directives ast.DirectiveList) bool) {
	seen := make(map[string]bool)
	var enter func(ast.SelectionSet)
	enter = func(selections ast.SelectionSet) {
		for _, selection := range selections {
			switch selection := selection.(type) {
			case *ast.Field:
				if visit(selection, selection.Directives) {
					enter(selection.SelectionSet)
				}
			case *ast.InlineFragment:
				visit(nil, selection.Directives)
				enter(selection.SelectionSet)
			case *ast.FragmentSpread:
				visit(nil, selection.Directives)
				if fragment := doc.Fragments.ForName(selection.Name); fragment != nil && !seen[selection.Name] {
					seen[selection.Name] = true
					visit(nil, fragment.Directives)
					enter(fragment.SelectionSet)
				}
			}
		}
	}
	visit(nil, definition.Directives)
	enter(definition.SelectionSet)
}

// signInFields returns the sign-ins of a mutation. A field of that name further
// down is something else.
func signInFields(doc *ast.QueryDocument, definition *ast.OperationDefinition) (fields []*ast.Field) {
	walk(doc, definition, func(field *ast.Field, _ ast.DirectiveList) bool {
		if field != nil && definition.Operation == ast.Mutation && slices.Contains(signIns, field.Name) {
			fields = append(fields, field)
		}
		return false
	})
	return fields
}

func variableUses(doc *ast.QueryDocument, definition *ast.OperationDefinition) (uses []*ast.Value) {
	var collect func(*ast.Value)
	collect = func(value *ast.Value) {
		if value.Kind == ast.Variable {
			uses = append(uses, value)
		}
		for _, child := range value.Children {
			collect(child.Value)
		}
	}
	walk(doc, definition, func(field *ast.Field, directives ast.DirectiveList) bool {
		var arguments ast.ArgumentList
		if field != nil {
			arguments = append(arguments, field.Arguments...)
		}
		for _, directive := range directives {
			arguments = append(arguments, directive.Arguments...)
		}
		for _, argument := range arguments {
			collect(argument.Value)
		}
		return true
	})
	return uses
}
