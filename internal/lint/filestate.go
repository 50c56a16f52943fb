package lint

import (
	"net/http"
	"strings"
)

const (
	rootPlaceholder = "{http.vars.root}"
	fsPlaceholder   = "{http.vars.fs}"
)

// earlyRefusals are the statuses with which any client can get to the error routes before root has run: by
// an empty Host, an overlong method, a Host that differs from the TLS name, or early data.
var earlyRefusals = []int{http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusMisdirectedRequest, http.StatusTooEarly}

// fileState is all that decides which root a request has. Its path is no part of that.
type fileState struct {
	host             string // as a host matcher has it, or "" for any
	root, fileSystem string // Caddy's variables

	status    int  // of its error, if that is known: one of earlyRefusals, or that of a matcher
	early     bool // it has got to the error routes before the site's root could run
	fixedPage bool // it is early, and a rewrite has taken the choice of the path from the client
	answered  bool // a handler has ended the request, which counts only for a file_server that gets no other
}

type fileStates map[fileState]bool

// rootAt returns the root of a file_server, if that is for the machine's own files.
func (s fileState) rootAt(e effect) (root string, ok bool) {
	root = s.fill(e.root)
	fileSystem := s.fill(e.fileSystem)
	mayBeLocal := fileSystem == "" || fileSystem == "default" || strings.Contains(fileSystem, "{")
	onlyMissesAPage := root == "" && s.fixedPage
	return root, mayBeLocal && !onlyMissesAPage
}

func (s fileState) fill(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(text, rootPlaceholder, s.root), fsPlaceholder, s.fileSystem)
}

func (s fileState) after(e effect) fileState {
	s.answered = s.answered || e.answers
	switch e.name {
	case "vars":
		s.root = s.fill(e.root)
		s.fileSystem = s.fill(e.fileSystem)
	case "rewrite":
		s.fixedPage = s.early && e.isFixedPage
	}
	return s
}
