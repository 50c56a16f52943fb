package lint

import (
	"path"
	"slices"
	"strings"
)

const maxFillings = 6

// samplePaths returns paths that between them take each branch that a path matcher in
// site offers. Each also comes with a slash at its end.
func samplePaths(site *site) []string {
	// A pattern such as *.json overlaps with every prefix, so it fills their wildcards too.
	fillings := []string{"", "x"}
	for _, h := range filter(site.handlers, (*handler).forwards) {
		for _, m := range h.route.match.all() {
			isSuffix := len(m.paths) > 0 && strings.HasPrefix(m.paths[0], "*")
			if isSuffix && len(fillings) < maxFillings {
				fillings = append(fillings, "x"+m.paths[0][1:])
			}
		}
	}
	paths := slices.Concat([]string{"/"}, enginePaths(""), matcherPaths(site.routes, "", fillings), matcherPaths(site.errors, "", fillings))
	for _, sample := range paths {
		paths = append(paths, strings.TrimSuffix(sample, "/")+"/")
	}
	site.work.spend(costLookup * len(paths))
	return sortedSet(paths)
}

// enginePaths returns one path for each of the engine's routes, in both cases.
func enginePaths(prefix string) (paths []string) {
	for _, route := range []string{"/tenant", "/import", "/export", "/system/x", "/actions/x", "/content/x/x"} {
		paths = append(paths, prefix+route, prefix+strings.ToUpper(route))
	}
	return paths
}

// matcherPaths takes the prefix that is stripped from a path before it gets to list.
func matcherPaths(list *routeList, prefix string, fillings []string) (paths []string) {
	for _, r := range list.routes {
		if !r.matters() {
			continue
		}
		for _, m := range r.match.all() {
			for _, pattern := range m.paths {
				for _, filling := range fillings {
					paths = append(paths, prefix+"/"+strings.TrimPrefix(strings.ReplaceAll(pattern, "*", filling), "/"))
				}
			}
		}
		inner := prefix
		for _, h := range r.handlers {
			if stripped := h.strippedPrefix(); stripped != "" {
				inner = path.Join(inner, stripped)
				h.work.spend(costCopy * len(inner)) // each prefix makes all later samples longer
				paths = append(paths, enginePaths(inner)...)
			}
			for _, list := range h.lists {
				paths = append(paths, matcherPaths(list, inner, fillings)...)
			}
		}
		if r.match == nil { // then the routes that follow get the stripped path too
			prefix = inner
		}
	}
	return paths
}
