package lint

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
)

// SecretFile is a file from which an edge has read a secret.
type SecretFile struct {
	Option string
	Path   string // as the config has it
}

const mostNamed = 5 // files in a warning, and folders for one root

// checkServedSecrets warns if a folder that a file_server can have as its root holds a secret's file. It does
// not ask whether a request can get the file: dot segments, /proc and backups get past too many defences.
func (c *checker) checkServedSecrets(servers []*server, work *budget) {
	files := make(map[SecretFile]bool)
	for _, server := range servers {
		for _, h := range filter(server.handlers, (*handler).isOurs) {
			for _, file := range h.settings.SecretFiles {
				files[file] = true
			}
		}
	}
	if len(files) == 0 {
		return
	}
	secrets := findSecretFolders(slices.Collect(maps.Keys(files)))
	for _, server := range servers {
		if slices.ContainsFunc(server.handlers, func(h *handler) bool { return h.name == "file_server" }) {
			c.try(func() { c.warnOfRoots(findRoots(server, secrets, work)) })
		}
	}
}

func (c *checker) warnOfRoots(roots *rootFinder) {
	c.uncheckedRoots = slices.AppendSeq(c.uncheckedRoots, maps.Keys(roots.unchecked))
	for at := range roots.found {
		c.Warnings = append(c.Warnings, roots.server.nameOfTop(at.top)+": "+at.warning(roots.secrets.heldBy(at.folder)))
	}
}

func (at siteFolder) warning(files string) string {
	cause, remedy := "That root is "+at.folder, "Give it a root with only public files in it"
	if at.folder == "" {
		working, _ := os.Getwd()
		cause, remedy = "Where it has none, that root is Caddy's working folder, "+working, "Give it a root for all paths, with only public files in it"
		if at.top.inErrors {
			remedy += ", inside handle_errors"
		}
		remedy += ", as in: root * /srv/www"
	}
	return fmt.Sprintf("the root of a file_server holds %s. %s. %s. Or move the secrets out of that folder.", files, cause, remedy)
}

const anything = "*"

// patternOf returns a root with its placeholders filled in, such as /srv/* for /srv/{query.site}. host is "" for any.
func patternOf(root, host string) string {
	replacer := caddy.NewReplacer()
	replacer.Map(func(name string) (any, bool) {
		labels := strings.Split(host, ".")
		index, err := strconv.Atoi(strings.TrimPrefix(name, "http.request.host.labels."))
		switch {
		case host != "" && name == "http.request.host":
			return host, true
		case host != "" && err == nil && index >= 0 && index < len(labels):
			return labels[len(labels)-1-index], true
		default:
			return anything, true
		}
	})
	return replacer.ReplaceAll(root, "")
}

// secretFolders are the folders that hold a secret's file, at any depth.
type secretFolders struct {
	folders  []*secretFolder
	byName   map[string]string        // the answers of heldBy
	byFolder map[*secretFolder]string // the same, by the first folder that has another name of it
	byRoot   map[string][]string      // the answers of heldByRoot, by pattern
}

type secretFolder struct {
	info  os.FileInfo // by which it is known under any name
	files []string
}

func findSecretFolders(secrets []SecretFile) *secretFolders {
	s := &secretFolders{byName: make(map[string]string), byFolder: make(map[*secretFolder]string), byRoot: make(map[string][]string)}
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

// heldByRoot returns the first few folders that a root stands for, and that hold a secret.
func (s *secretFolders) heldByRoot(root, host string, work *budget) []string {
	work.spend(costCopy)
	pattern := patternOf(root, host)
	if held, isKnown := s.byRoot[pattern]; isKnown {
		return held
	}
	var folders, held []string
	switch {
	case !strings.Contains(pattern, anything):
		folders = []string{pattern}
	case !strings.HasPrefix(pattern, anything): // otherwise it could be anywhere
		folders, _ = filepath.Glob(pattern)
	}
	for _, folder := range folders {
		if len(held) < mostNamed && s.heldBy(folder) != "" {
			held = append(held, folder)
		}
	}
	s.byRoot[pattern] = held
	work.spend(costFile * (1 + len(folders)))
	return held
}

// heldBy names the secrets in a folder, or returns "". The folder "" is the working one.
func (s *secretFolders) heldBy(name string) string {
	if answer, isKnown := s.byName[name]; isKnown {
		return answer
	}
	info, _ := os.Stat(filepath.Clean(name))
	same := filter(s.folders, func(folder *secretFolder) bool { return os.SameFile(info, folder.info) })
	s.byName[name] = ""
	if len(same) > 0 {
		if s.byFolder[same[0]] == "" {
			s.byFolder[same[0]] = nameFiles(same)
		}
		s.byName[name] = s.byFolder[same[0]]
	}
	return s.byName[name]
}

func nameFiles(folders []*secretFolder) string {
	var files []string
	for _, folder := range folders {
		files = append(files, folder.files...)
	}
	if files = sortedSet(files); len(files) > mostNamed {
		files = append(files[:mostNamed], strconv.Itoa(len(files)-mostNamed)+" more")
	}
	return strings.Join(files, ", and ")
}

// nameOfTop names the site with a top route.
func (s *server) nameOfTop(top *route) string {
	if !top.isSite() {
		return s.nameOf("")
	}
	return s.nameOf(top.label)
}
