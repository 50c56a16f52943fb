package lint

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// SecretFile is a file from which an edge has read a secret.
type SecretFile struct {
	Option string
	Path   string // as the config has it
}

const mostFilesNamed = 5

// checkServedSecrets warns if a folder that a file_server can have as its root holds a secret's file. It does
// not ask whether a request can get the file: dot segments, /proc and backups get past too many defences.
func (report *Report) checkServedSecrets(server *caddyhttp.Server, routes []*route, secrets *secretFolders) {
	if slices.ContainsFunc(allHandlers(routes...), (*handler).isUnreadInvoke) {
		report.Notes = append(report.Notes, "a server invokes too many named routes to check in full whether a root holds a secret")
	}
	for served := range findRoots(routes) {
		for _, folder := range served.folders() {
			if files := secrets.heldBy(folder); files != "" {
				report.Warnings = append(report.Warnings, served.server.siteLabel(server)+served.warning(folder, files))
			}
		}
	}
}

func (r servedRoot) warning(folder, files string) string {
	cause, remedy := "That root is "+folder, "Give it a root with only public files in it"
	if folder == "" {
		working, _ := os.Getwd()
		cause, remedy = "Where it has none, that root is Caddy's working folder, "+working, "Give it a root for all paths, with only public files in it"
		if r.server.route.inErrors {
			remedy += ", inside handle_errors"
		}
		remedy += ", as in: root * /srv/www"
	}
	return fmt.Sprintf("the root of a file_server holds %s. %s. %s. Or move the secrets out of that folder.", files, cause, remedy)
}

// folders returns those that the root stands for, such as all in /srv for /srv/{query.site}.
func (r servedRoot) folders() []string {
	const anything = "*"
	replacer := caddy.NewReplacer()
	replacer.Map(func(name string) (any, bool) {
		labels := strings.Split(r.host, ".")
		index, err := strconv.Atoi(strings.TrimPrefix(name, "http.request.host.labels."))
		switch {
		case r.host != "" && name == "http.request.host":
			return r.host, true
		case r.host != "" && err == nil && index >= 0 && index < len(labels):
			return labels[len(labels)-1-index], true
		default:
			return anything, true
		}
	})
	root := replacer.ReplaceAll(r.root, "")
	switch {
	case !strings.Contains(root, anything):
		return []string{root}
	case strings.HasPrefix(root, anything): // it could be anywhere
		return nil
	default:
		matches, _ := filepath.Glob(root)
		return matches
	}
}

// secretFolders are the folders that hold a secret's file, at any depth.
type secretFolders struct {
	folders []*secretFolder
	answers map[string]string // of heldBy
}

type secretFolder struct {
	info  os.FileInfo // by which it is known under any name
	files []string
}

func findSecretFolders(secrets []SecretFile) *secretFolders {
	s := &secretFolders{answers: make(map[string]string)}
	byName := make(map[string]*secretFolder)
	for _, secret := range secrets {
		for _, name := range secret.pathsAndParents() {
			if byName[name] == nil {
				info, _ := os.Stat(name) // nil is the same as no file
				byName[name] = &secretFolder{info: info}
				s.folders = append(s.folders, byName[name])
			}
			byName[name].files = append(byName[name].files, secret.Path+", the file of "+secret.Option)
		}
	}
	return s
}

// pathsAndParents starts from the file as it is named, and from wherever links on that path lead.
func (secret SecretFile) pathsAndParents() (names []string) {
	file := secret.Path
	if working, _ := os.Getwd(); !filepath.IsAbs(file) {
		file = working + string(filepath.Separator) + file // Join would resolve ".." before the links
	}
	parent, _ := filepath.Split(file)
	folder, _ := filepath.EvalSymlinks(parent)
	target, _ := filepath.EvalSymlinks(file)
	for _, name := range []string{filepath.Clean(file), folder, target} {
		for ; name != "" && !slices.Contains(names, name); name = filepath.Dir(name) {
			names = append(names, name)
		}
	}
	return names
}

// heldBy names the secrets in a folder, or returns "". The folder "" is the working one.
func (s *secretFolders) heldBy(name string) string {
	if answer, known := s.answers[name]; known {
		return answer
	}
	var files []string
	info, _ := os.Stat(filepath.Clean(name))
	for _, folder := range s.folders {
		if os.SameFile(info, folder.info) {
			files = append(files, folder.files...)
		}
	}
	if files = sortedSet(files); len(files) > mostFilesNamed {
		files = append(files[:mostFilesNamed], strconv.Itoa(len(files)-mostFilesNamed)+" more")
	}
	s.answers[name] = strings.Join(files, ", and ")
	return s.answers[name]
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
