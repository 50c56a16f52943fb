package lint

import (
	"encoding/json"
	"net/http"
	"net/url"
	"path"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

const (
	rootPlaceholder = "{http.vars.root}"
	fsPlaceholder   = "{http.vars.fs}"

	unknownValue = "*" // of a placeholder that a sample request does not settle
)

// simulateFileRequests is simulate for requests whose paths have one of endings, which come longest first. Unlike
// the other samples they are real paths, and they carry what picks a file: the root and every rewrite.
func simulateFileRequests(s *site, endings []string) bool {
	sim := newSimulator(s)
	sim.stepsLeft *= len(endings)
	sim.forFiles = true
	sim.after = func(r sampleRequest, h *handler) sampleRequest {
		switch module := h.module.(type) {
		case *caddyhttp.VarsMiddleware:
			if root, ok := (*module)["root"].(string); ok {
				r.root = expand(root, r)
			}
			if fileSystem, ok := (*module)["fs"].(string); ok {
				r.fileSystem = expand(fileSystem, r)
			}
		case *rewrite.Rewrite:
			r.path = rewrittenPath(module, r, endings)
		}
		return r
	}

	samples := samplePaths(s)
	var folders []string
	for _, sample := range samples {
		folders = append(folders, path.Dir(sample))
	}
	for _, folder := range sortedSet(folders) {
		for _, ending := range endings {
			samples = append(samples, path.Join(folder, ending))
		}
	}
	return sim.run(sortedSet(samples))
}

// choosesFile reports whether a handler has a say in which file a file_server sends.
func choosesFile(module caddyhttp.MiddlewareHandler) bool {
	if vars, ok := module.(*caddyhttp.VarsMiddleware); ok {
		return (*vars)["root"] != nil || (*vars)["fs"] != nil
	}
	return caddy.GetModuleName(module) == "rewrite"
}

// rewrittenPath lets Caddy's own code rewrite r. Where a placeholder leaves a part of the
// path open, it takes the worst for granted: that the path becomes one of endings, if it can.
func rewrittenPath(module *rewrite.Rewrite, r sampleRequest, endings []string) string {
	if module.PathRegexp != nil { // which may not be compiled yet, and the original is not ours to provision
		config, _ := json.Marshal(module) // it came from JSON
		module = new(rewrite.Rewrite)
		if json.Unmarshal(config, module) != nil || module.Provision(caddy.Context{}) != nil {
			return r.path
		}
	}
	request := &http.Request{URL: &url.URL{Path: r.path}}
	module.Rewrite(request, placeholdersOf(r))
	if !strings.Contains(request.URL.Path, unknownValue) {
		return request.URL.Path
	}
	result := path.Join("/", request.URL.Path)
	pattern := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(result), regexp.QuoteMeta(unknownValue), ".*") + "$")
	for _, ending := range endings {
		if strings.HasSuffix(r.sent, ending) && pattern.MatchString(ending) { // each ending has samples of its own
			return ending
		}
	}
	return result
}

func expand(text string, r sampleRequest) string { return placeholdersOf(r).ReplaceAll(text, "") }

func placeholdersOf(r sampleRequest) *caddy.Replacer {
	replacer := caddy.NewReplacer()
	replacer.Map(func(name string) (any, bool) {
		switch "{" + name + "}" {
		case rootPlaceholder:
			return r.root, true
		case fsPlaceholder:
			return r.fileSystem, true
		case "{http.request.uri}", "{http.request.uri.path}":
			return r.path, true
		case "{http.matchers.file.relative}":
			// try_files rewrites to this, which is usually the path itself. With the root . or /, it
			// loses its first slash, and so gets past the matchers that follow.
			return strings.TrimPrefix(caddyhttp.SanitizedPathJoin(r.root, r.path), filepath.Clean(r.root)), true
		case "{http.request.uri.path.file}":
			return path.Base(r.path), true
		case "{http.error.status_code}":
			return http.StatusInternalServerError, true
		default:
			return unknownValue, true
		}
	})
	return replacer
}
