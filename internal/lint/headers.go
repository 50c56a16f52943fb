package lint

import (
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
)

// headerOps returns the edits of a request_header, or of a proxy's header_up, or nil.
func (h *handler) headerOps() *headers.HeaderOps {
	module, _ := h.module.(*headers.Handler)
	if h.proxy() != nil {
		module = h.proxy().Headers
	}
	if module == nil {
		return nil
	}
	return module.Request
}

// dropsCredential reports whether h removes or overwrites Authorization.
func (h *handler) dropsCredential() bool {
	ops := h.headerOps()
	return ops != nil && namesHeader(slices.AppendSeq(slices.Clone(ops.Delete), maps.Keys(ops.Set)), "Authorization")
}

// editedHeaders returns those of names that h changes in any way.
func (h *handler) editedHeaders(names []string) []string {
	ops := h.headerOps()
	if ops == nil {
		return nil
	}
	patterns := slices.Concat(ops.Delete, slices.Collect(maps.Keys(ops.Set)), slices.Collect(maps.Keys(ops.Add)), slices.Collect(maps.Keys(ops.Replace)))
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !namesHeader(patterns, name) })
}

func namesHeader(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matches, _ := path.Match(strings.ToLower(pattern), strings.ToLower(name))
		return matches
	})
}
