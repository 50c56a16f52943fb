package lint

import (
	"iter"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
)

// overwritesHeader reports whether ops, which may be nil, delete or set a header.
func overwritesHeader(ops *headers.HeaderOps, name string) bool {
	return ops != nil && (covers(slices.Values(ops.Delete), name) || covers(maps.Keys(ops.Set), name))
}

// changesHeader reports whether ops, which may be nil, change a header in any way.
func changesHeader(ops *headers.HeaderOps, name string) bool {
	extends := ops != nil && (covers(maps.Keys(ops.Add), name) || covers(maps.Keys(ops.Replace), name))
	return extends || overwritesHeader(ops, name)
}

func covers(patterns iter.Seq[string], name string) bool {
	for pattern := range patterns {
		if matches, _ := path.Match(strings.ToLower(pattern), strings.ToLower(name)); matches {
			return true
		}
	}
	return false
}
