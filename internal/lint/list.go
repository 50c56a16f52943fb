package lint

import (
	"slices"
	"strings"
)

// routeList is a list of routes with an index by path. A site with thousands of paths
// has as many sample requests, which therefore must not each visit every route.
type routeList struct {
	routes []*route
	parent *handler // that holds them; nil at the top of a site

	// The routes that matter to a check, by the text with which their paths must start.
	byPrefix      map[string][]int
	prefixLengths []int
}

func newRouteList(routes []*route) *routeList {
	list := &routeList{routes: routes, byPrefix: make(map[string][]int)}
	for i, r := range routes {
		if r.list, r.index = list, i; !r.matters() {
			continue
		}
		for _, prefix := range r.match.pathPrefixes() {
			list.byPrefix[prefix] = append(list.byPrefix[prefix], i)
			if !slices.Contains(list.prefixLengths, len(prefix)) {
				list.prefixLengths = append(list.prefixLengths, len(prefix))
			}
		}
	}
	return list
}

// matters reports whether r can change what a check sees. A route in a group does so
// by keeping requests from the group's other routes.
func (r *route) matters() bool {
	return r.group != "" || slices.ContainsFunc(r.handlers, (*handler).matters)
}

// next returns the first route from an index on that matters and may match path, or nil.
func (list *routeList) next(from int, path string) (first *route) {
	path = strings.ToLower(path)
	for _, length := range list.prefixLengths {
		if length > len(path) {
			continue
		}
		indexes := list.byPrefix[path[:length]]
		if i, _ := slices.BinarySearch(indexes, from); i < len(indexes) && (first == nil || indexes[i] < first.index) {
			first = list.routes[indexes[i]]
		}
	}
	return first
}
