package lint

import (
	"encoding/json"
	"net/http"
	"net/url"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

const (
	rootPlaceholder = "{http.vars.root}"
	fsPlaceholder   = "{http.vars.fs}"

	unknownValue = "*" // of a placeholder that a sample request does not settle

	fileSteps = 5 // times those of a site, for all secrets together
)

// fileSimulator follows requests for files. Unlike the other samples they have real paths,
// and they carry what picks a file: the root, and every rewrite.
type fileSimulator struct {
	*simulator
	samples, folders []string // that between them take each branch of the site
	endings          []string // of the file that is asked for
}

func newFileSimulator(s *site) *fileSimulator {
	sim := &fileSimulator{simulator: newSimulator(s), samples: samplePaths(s)}
	sim.stepsLeft *= fileSteps
	sim.forFiles = true
	sim.after = sim.passOn
	for _, sample := range sim.samples {
		sim.folders = append(sim.folders, path.Dir(sample))
	}
	sim.folders = sortedSet(sim.folders)
	return sim
}

// request forgets the earlier requests, and runs those for a file with these pathEndings. It reports what run does.
func (sim *fileSimulator) request(endings []string) bool {
	for _, h := range sim.site.handlers {
		clear(h.requests)
	}
	sim.endings = endings
	samples := slices.Clone(sim.samples)
	for _, folder := range sim.folders {
		for _, ending := range endings {
			samples = append(samples, path.Join(folder, ending))
		}
	}
	return sim.run(sortedSet(samples))
}

func (sim *fileSimulator) passOn(r sampleRequest, h *handler) sampleRequest {
	if root, ok := variable(h.module, "root"); ok {
		r.root = expand(root, r)
	}
	if fileSystem, ok := variable(h.module, "fs"); ok {
		r.fileSystem = expand(fileSystem, r)
	}
	if module, ok := h.module.(*rewrite.Rewrite); ok {
		r.path = rewrittenPath(module, r, sim.endings)
	}
	return r
}

// variable returns the value that a handler gives to one of Caddy's variables, as root and fs do.
func variable(module caddyhttp.MiddlewareHandler, name string) (value string, ok bool) {
	if vars, isVars := module.(*caddyhttp.VarsMiddleware); isVars {
		value, ok = (*vars)[name].(string)
	}
	return value, ok
}

// choosesFile reports whether a handler has a say in which file a file_server sends.
func choosesFile(module caddyhttp.MiddlewareHandler) bool {
	_, setsRoot := variable(module, "root")
	_, setsFileSystem := variable(module, "fs")
	return setsRoot || setsFileSystem || caddy.GetModuleName(module) == "rewrite"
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

func expand(text string, r sampleRequest) string {
	if !strings.Contains(text, "{") {
		return text
	}
	return placeholdersOf(r).ReplaceAll(text, "")
}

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
