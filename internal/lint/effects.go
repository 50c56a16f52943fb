package lint

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// publicRoot stands for all roots that are known to hold no secret. No folder has this name.
const publicRoot = "\x00"

// effect is all that a handler does to a fileState.
type effect struct {
	name             string
	answers          bool
	root, fileSystem string // that a vars sets, or a file_server has
	isFixedPage      bool   // a rewrite leaves the client no choice of the path
	invokes          string
	lists            string // the numbers of its routes
}

// effects numbers the routes and the handlers of a server, so that those which are the same to rootFinder have
// the same number. Of a thousand redirects, it then follows two, and passes over the others.
type effects struct {
	secrets  *secretFolders
	keepsAll bool // some root is made from another, so that none is known to be public
	numbers  map[any]int
	byNumber []effect
}

func numberEffects(server *server, secrets *secretFolders) *effects {
	e := &effects{secrets: secrets, numbers: make(map[any]int)}
	e.keepsAll = slices.ContainsFunc(server.handlers, func(h *handler) bool {
		root := effectOf(h).root
		return root != rootPlaceholder && strings.Contains(root, rootPlaceholder)
	})
	e.routes(server.routes)
	e.routes(server.errors)
	e.routes(server.namedRoutes())
	return e
}

func (e *effects) of(h *handler) effect { return e.byNumber[h.effect] }

func (e *effects) number(key any) int {
	number, isKnown := e.numbers[key]
	if !isKnown {
		number = len(e.byNumber)
		own, _ := key.(effect) // a route has only a number
		e.numbers[key] = number
		e.byNumber = append(e.byNumber, own)
	}
	return number
}

func (e *effects) routes(routes []*route) (numbers []int) {
	groups := map[string]int{"": 0} // to rootFinder, a group ends with its list
	for _, r := range routes {
		if _, isKnown := groups[r.group]; !isKnown {
			groups[r.group] = len(groups)
		}
		key := fmt.Append(nil, groups[r.group], r.terminal, r.errorStatuses)
		for _, set := range r.match {
			key = append(key, '|')
			for _, m := range set {
				key = fmt.Appendf(key, "%q", m.hosts)
				if m.isStatusList {
					key = append(key, m.condition...)
				}
			}
		}
		for _, h := range r.handlers {
			key = fmt.Append(key, " ", e.handler(h))
		}
		r.effect = e.number(string(key))
		numbers = append(numbers, r.effect)
	}
	return numbers
}

func (e *effects) handler(h *handler) int {
	own := effectOf(h)
	if own.root != "" && !e.keepsAll && e.isPublic(own.root) {
		own.root = publicRoot
	}
	for _, list := range h.lists {
		own.lists += fmt.Sprint(e.routes(list.routes))
	}
	h.effect = e.number(own)
	return h.effect
}

func (e *effects) isPublic(root string) bool {
	folder := caddy.NewReplacer().ReplaceKnown(root, "")
	return !strings.ContainsAny(folder, "{*") && e.secrets.heldBy(folder) == ""
}

var errorPage = strings.NewReplacer("{http.error.status_code}", "404", "{http.error.status_text}", "Not Found")

func effectOf(h *handler) effect {
	e := effect{name: h.name, answers: h.answers}
	switch module := h.module.(type) {
	case *caddyhttp.Invoke:
		e.invokes = module.Name
	case *fileserver.FileServer:
		e.root = cmp.Or(module.Root, rootPlaceholder)
		e.fileSystem = cmp.Or(module.FileSystem, fsPlaceholder)
	case *caddyhttp.VarsMiddleware:
		e.root = valueOr((*module)["root"], rootPlaceholder)
		e.fileSystem = valueOr((*module)["fs"], fsPlaceholder)
	case *rewrite.Rewrite:
		page, _, _ := strings.Cut(module.URI, "?")
		page = errorPage.Replace(page)
		e.isFixedPage = page != "" && !strings.Contains(page, "{")
	}
	return e
}

func valueOr(value any, unset string) string {
	if text, ok := value.(string); ok {
		return text
	}
	return unset
}
