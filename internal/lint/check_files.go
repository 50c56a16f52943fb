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

	var sim *fileSimulator
	roots, areKnown := possibleRoots(s)
	served := make(map[*handler][]servedSecret)
	for _, secret := range secrets {
		endings := pathEndings(secret.Path)
		if areKnown && !secret.isUnder(roots, endings) { // as in most configs
			continue
		}
		if sim == nil {
			sim = newFileSimulator(s)
		}
		isComplete := sim.request(endings)
		for _, h := range servers {
			if r, found := h.requestFor(secret); found {
				served[h] = append(served[h], servedSecret{secret, r})
			}
		}
		if !isComplete {
			report.Notes = append(report.Notes, "a server has too many branches to check in full whether it serves a secret")
			break
		}
	}
	for h, secrets := range served {
		report.Warnings = append(report.Warnings, h.siteLabel(server)+servedSecretWarning(h, secrets))
	}
}

type servedSecret struct {
	SecretFile
	request sampleRequest
}

// possibleRoots returns each folder that a file_server of s may serve, unless one root is made from another.
func possibleRoots(s *site) (roots []string, areKnown bool) {
	for _, h := range s.handlers {
		root, setsRoot := variable(h.module, "root")
		module, servesFiles := h.module.(*fileserver.FileServer)
		switch {
		case setsRoot:
			roots = append(roots, root)
		case !servesFiles:
		case module.Root != "" && module.Root != rootPlaceholder:
			roots = append(roots, module.Root)
		case !h.followsRoot():
			roots = append(roots, "")
		}
	}
	var found []string
	for _, root := range sortedSet(roots) {
		found = append(found, folders(expand(root, sampleRequest{}))...)
	}
	return found, !strings.Contains(strings.Join(roots, ""), rootPlaceholder)
}

// followsRoot reports whether each request that gets to h is sure to have a root.
func (h *handler) followsRoot() bool {
	setsRootFirst := func(earlier *handler) bool {
		_, setsRoot := variable(earlier.module, "root")
		return setsRoot && earlier.position < h.position
	}
	list := h.route.list
	isSet := slices.ContainsFunc(list.routes[:h.route.index+1], func(r *route) bool {
		isPassed := r.match == nil || r == h.route // of a group, a request passes this root or another
		return isPassed && slices.ContainsFunc(r.handlers, setsRootFirst)
	})
	return isSet || list.parent != nil && list.parent.followsRoot()
}

func (secret SecretFile) isUnder(roots, endings []string) bool {
	for _, root := range roots {
		if slices.ContainsFunc(endings, func(ending string) bool { return secret.is(caddyhttp.SanitizedPathJoin(root, ending)) }) {
			return true
		}
	}
	return false
}

// is reports whether name is the secret's file, under whichever of its names.
func (secret SecretFile) is(name string) bool {
	file, err := os.Stat(name)
	if err != nil {
		return false
	}
	wanted, err := os.Stat(secret.Path)
	return err == nil && os.SameFile(file, wanted)
}

func servedSecretWarning(h *handler, secrets []servedSecret) string {
	var files []string
	for _, secret := range secrets {
		files = append(files, secret.Path+", the file of "+secret.Option)
	}
	r := secrets[0].request
	folder, _ := os.Getwd()
	cause := "It has no root for that path, so it serves Caddy's working folder, " + folder + ". Give it a root for all paths, " +
		"with only public files in it, as in: root * /srv/www"
	switch root := h.rootFor(r); {
	case root != "":
		cause = "Its root, " + root + ", is a folder with secrets. Give it a root with only public files in it, or move the secrets out"
	case h.route.inErrors:
		cause += ", inside handle_errors"
	}
	return fmt.Sprintf("a file_server serves %s, to a request such as %s. %s. If strangers could ask for a secret, "+
		"take it for leaked, and replace it.", strings.Join(files, ", and "), r.sent, cause)
}

// requestFor returns the request with the shortest path among those that get secret from the file_server h.
func (h *handler) requestFor(secret SecretFile) (r sampleRequest, found bool) {
	module, ok := h.module.(*fileserver.FileServer)
	if !ok {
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
			if secret.is(name) && !isHidden(name, module.Hide, r) {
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

// pathEndings returns the paths that a file has below each folder above it, such as /key
// and /secrets/key. A link and its target each count. The longest come first.
func pathEndings(file string) (endings []string) {
	named, _ := filepath.Abs(file)
	target, _ := filepath.EvalSymlinks(named)
	for _, name := range []string{named, target} {
		parts := strings.Split(filepath.ToSlash(name), "/")
		for i := range parts {
			endings = append(endings, path.Join("/", path.Join(parts[i:]...)))
		}
	}
	endings = append(endings, "/") // for a root that names the file itself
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
