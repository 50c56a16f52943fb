package lint

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
)

// SecretFile is a file from which an edge has read a secret.
type SecretFile struct {
	Option string
	Path   string // as the config has it
}

// checkServedSecrets finds a file_server that serves a secret, in any site of a server. It asks for each
// secret under each path that it could have, and follows those requests with their roots and rewrites.
func (report *Report) checkServedSecrets(server *caddyhttp.Server, secrets []SecretFile, settingsOf SettingsOf) {
	reader := &routeReader{named: server.NamedRoutes, settingsOf: settingsOf, forFiles: true}
	s := &site{server: server, routes: reader.read(server.Routes), errors: newRouteList(nil)}
	if server.Errors != nil {
		reader.inErrors = true
		s.errors = reader.read(server.Errors.Routes)
	}
	s.handlers = allHandlers(slices.Concat(s.routes.routes, s.errors.routes)...)
	servers := filter(s.handlers, func(h *handler) bool { return h.name == "file_server" })
	if len(servers) == 0 {
		return
	}
	if !simulateFileRequests(s, pathEndings(secrets)) {
		report.Notes = append(report.Notes, "a server has too many branches to check in full whether it serves a secret")
	}

	for _, h := range servers {
		for _, secret := range secrets {
			if r, found := h.requestFor(secret); found {
				report.Warnings = append(report.Warnings, h.siteLabel(server)+servedSecretWarning(h, r, secret))
			}
		}
	}
}

func servedSecretWarning(h *handler, r sampleRequest, secret SecretFile) string {
	folder, _ := os.Getwd()
	cause := "It has no root for that path, so it serves Caddy's working folder, " + folder + ". Give it a root for all paths, " +
		"with only public files in it, as in: root * /srv/www"
	switch root := h.rootFor(r); {
	case root != "":
		cause = "Its root, " + root + ", holds that file. Give it a root with only public files in it, or move the file out"
	case h.route.inErrors:
		cause += ", inside handle_errors"
	}
	return fmt.Sprintf("a file_server serves %s, the file of %s, to a request such as %s. %s. If strangers could ask for it, "+
		"take the secret for leaked, and replace it.", secret.Path, secret.Option, r.sent, cause)
}

// requestFor returns the request with the shortest path among those that get secret from the file_server h.
func (h *handler) requestFor(secret SecretFile) (r sampleRequest, found bool) {
	module, ok := h.module.(*fileserver.FileServer)
	wanted, err := os.Stat(secret.Path)
	if !ok || err != nil {
		return r, false
	}
	requests := slices.SortedFunc(maps.Keys(h.requests), func(a, b sampleRequest) int {
		return cmp.Or(len(a.sent)-len(b.sent), strings.Compare(a.sent, b.sent), strings.Compare(a.root, b.root))
	})
	for _, r := range requests {
		if !isLocal(expand(cmp.Or(module.FileSystem, fsPlaceholder), r)) {
			continue
		}
		for _, root := range folders(h.rootFor(r)) {
			name := filepath.Clean(caddyhttp.SanitizedPathJoin(root, r.path))
			if served, err := os.Stat(name); err == nil && os.SameFile(served, wanted) && !isHidden(name, module.Hide, r) {
				return r, true
			}
		}
	}
	return r, false
}

// rootFor returns the root of the file_server h, or "" for none.
func (h *handler) rootFor(r sampleRequest) string {
	return expand(cmp.Or(h.module.(*fileserver.FileServer).Root, rootPlaceholder), r)
}

// isLocal reports whether the name of a file system means the machine's own.
func isLocal(fileSystem string) bool { return fileSystem == "" || fileSystem == "default" }

// folders returns those that a root can stand for, such as all in /srv for /srv/{host}.
func folders(root string) []string {
	switch strings.Index(root, unknownValue) {
	case -1:
		return []string{root}
	case 0: // it could be anything
		return nil
	default:
		matches, _ := filepath.Glob(root)
		return matches
	}
}

// isHidden applies the hide option of file_server. An item with no separator is for any part of the
// path. Any other is for the whole path, or for a folder on it.
func isHidden(name string, hide []string, r sampleRequest) bool {
	const separator = string(filepath.Separator)
	name, _ = caddy.FastAbs(name)
	return slices.ContainsFunc(hide, func(item string) bool {
		if item = expand(item, r); !strings.Contains(item, separator) {
			return slices.ContainsFunc(strings.Split(name, separator), func(part string) bool { return matches(item, part) })
		}
		item, _ = caddy.FastAbs(item)
		return matches(item, name) || strings.HasPrefix(name, item+separator)
	})
}

func matches(pattern, name string) bool {
	ok, _ := filepath.Match(pattern, name)
	return ok
}

// pathEndings returns the paths that the files have below each folder above them, such as /key
// and /secrets/key. A link and its target each count. The longest come first.
func pathEndings(secrets []SecretFile) (endings []string) {
	for _, secret := range secrets {
		named, _ := filepath.Abs(secret.Path)
		target, _ := filepath.EvalSymlinks(named)
		for _, name := range []string{named, target} {
			parts := strings.Split(filepath.ToSlash(name), "/")
			for i := range parts {
				endings = append(endings, path.Join("/", path.Join(parts[i:]...)))
			}
		}
	}
	return slices.SortedStableFunc(slices.Values(sortedSet(endings)), func(a, b string) int { return len(b) - len(a) })
}

// siteLabel returns that of the site that h is in.
func (h *handler) siteLabel(server *caddyhttp.Server) string {
	if parent := h.route.list.parent; parent != nil {
		return parent.siteLabel(server)
	}
	if label := siteLabel(server, h.route); h.route.terminal && label != "" {
		return label
	}
	return strings.Join(server.Listen, ", ") + ": "
}
