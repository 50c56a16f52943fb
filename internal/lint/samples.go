package lint

import (
	"path"
	"strings"
)

// samplePaths returns paths that between them take each branch that a path matcher in
// list offers. Each also comes with a slash at its end.
func samplePaths(list *routeList) []string {
	paths := append([]string{"/", "/tenant"}, matcherPaths(list, "")...)
	for _, sample := range paths {
		paths = append(paths, strings.TrimSuffix(sample, "/")+"/")
	}
	return sortedSet(paths)
}

// matcherPaths takes the prefix that is stripped from a path before it gets to list.
func matcherPaths(list *routeList, prefix string) (paths []string) {
	for _, r := range list.routes {
		if !r.matters() {
			continue
		}
		for _, m := range r.match.all() {
			for _, pattern := range m.paths {
				for _, filling := range []string{"", "x"} {
					paths = append(paths, prefix+"/"+strings.TrimPrefix(strings.ReplaceAll(pattern, "*", filling), "/"))
				}
			}
		}
		inner := prefix
		for _, h := range r.handlers {
			if inner = path.Join(inner, h.strippedPrefix()); h.inner != nil {
				paths = append(paths, matcherPaths(h.inner, inner)...)
			}
		}
		if r.match == nil { // then the routes that follow get the stripped path too
			prefix = inner
		}
	}
	return paths
}
