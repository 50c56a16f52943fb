package lint

const (
	maxRepeated = 5_000 // named routes that invoke others twice multiply, so a site gets this size beyond one copy of each
	maxNested   = 100
)

// expander copies the routes of one site, with a named route in the place of each invoke, for the
// simulator to write on. The copy is dropped before the next site is expanded.
type expander struct {
	site     *site
	invoking map[string]bool // the named routes that are being copied, which may invoke each other in a circle
	invoked  map[string]bool
	repeated int
	inErrors bool
}

func (e *expander) list(sources []*route) *routeList {
	routes := make([]*route, len(sources))
	for i, source := range sources {
		r := new(*source)
		r.inErrors = e.inErrors
		r.handlers = make([]*handler, len(source.handlers))
		for j, h := range source.handlers {
			r.handlers[j] = e.handler(h, r)
		}
		routes[i] = r
	}
	return newRouteList(routes)
}

func (e *expander) handler(source *handler, r *route) *handler {
	h := new(*source)
	h.route = r
	h.position = len(e.site.handlers)
	h.work = e.site.work
	h.lists = nil
	e.site.handlers = append(e.site.handlers, h)

	for _, list := range source.lists {
		h.lists = append(h.lists, e.list(list.routes))
	}
	if name, ok := h.invokes(); ok {
		h.lists = e.named(name)
	}
	for _, list := range h.lists {
		list.parent = h
	}
	return h
}

// named returns nil for a named route that it leaves out.
func (e *expander) named(name string) []*routeList {
	target := e.site.server.named[name]
	isTooMuch := len(e.invoking) >= maxNested || e.invoked[name] && e.repeated >= maxRepeated
	if target == nil || e.invoking[name] || isTooMuch {
		return nil
	}
	if e.invoked[name] {
		e.repeated += target.size
	}
	e.site.work.spend(costCopy * target.size)
	e.invoked[name] = true
	e.invoking[name] = true
	defer delete(e.invoking, name)
	return []*routeList{e.list([]*route{target})}
}
