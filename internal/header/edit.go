package header

import (
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
)

// Overwrites reports whether ops, which may be nil, delete or set a header.
func Overwrites(ops *headers.HeaderOps, name string) bool {
	return ops != nil && covers(slices.AppendSeq(slices.Clone(ops.Delete), maps.Keys(ops.Set)), name)
}

// Changes reports whether ops, which may be nil, change a header in any way.
func Changes(ops *headers.HeaderOps, name string) bool {
	return Overwrites(ops, name) || ops != nil && covers(slices.AppendSeq(slices.Collect(maps.Keys(ops.Add)), maps.Keys(ops.Replace)), name)
}

func covers(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matches, _ := path.Match(strings.ToLower(pattern), strings.ToLower(name))
		return matches
	})
}
