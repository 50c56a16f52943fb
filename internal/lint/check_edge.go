package lint

import (
	"regexp"
	"slices"
	"strings"
)

// useShortcut mends every layout of this file, since nothing follows the shortcut's proxy.
const useShortcut = ". In place of each reverse_proxy that leads to the engine, write contember_proxy with the edge's options, " +
	"and remove any contember."

// checkBypass finds requests that get to the engine without passing an edge.
func checkBypass(s *site) {
	const harm = "forged headers reach the engine and raw tokens come back" + useShortcut
	skipsEdge := func(r sampleRequest) bool { return r.edge == nil && !strings.HasPrefix(r.path, "/health") }
	bare := filter(s.handlers, func(h *handler) bool { return h.forwards() && h.gets(skipsEdge) })
	for _, edge := range filter(s.ours, (*handler).isEdge) {
		// An edge that no sample has reached still has the proxy in its own route.
		if following := edge.following(); len(following) > 0 && following[0].forwards() {
			edge.next = appendOnce(edge.next, following[0])
		}
		proxies := engineProxies(edge.next)
		// Nothing in a config says which upstream is the engine. If a block has taken all its
		// requests from contember, another app is left behind the edge, and only its looks tell.
		servesEngine := slices.ContainsFunc(proxies, func(h *handler) bool { return h.isShortcutProxy() || looksLikeEngine(h) })
		misplaced := len(proxies) > 0 && !servesEngine
		s.work.spend(len(bare))
		for _, h := range bare {
			if slices.ContainsFunc(proxies, h.sharesUpstream) {
				s.warn("some requests get to " + h.target() + " without passing contember, so " + harm)
			} else if misplaced && looksLikeEngine(h) {
				s.warn("contember serves " + proxies[0].target() + ", while requests get to " + h.target() +
					" without passing contember. If that is the engine, " + harm)
			}
		}
		if edge.next == nil {
			s.warn("no reverse_proxy follows contember, which runs after handle and route blocks: through a proxy in one, " + harm)
		} else if slices.ContainsFunc(proxies, func(h *handler) bool { return h.upstreams == nil }) {
			s.warn("a reverse_proxy after contember has no upstreams. Give it the engine's address.")
		}
	}
}

// engineProxies takes what follows an edge. A proxy that drops the credential is for another
// app, unless all do.
func engineProxies(handlers []*handler) []*handler {
	proxies := filter(handlers, (*handler).forwards)
	if keeping := filter(proxies, func(h *handler) bool { return !h.dropsCredential }); len(keeping) > 0 {
		return keeping
	}
	return proxies
}

var engineAddress = regexp.MustCompile(`contember|\bengine:|:(4000|1481)\b`)

// looksLikeEngine reports whether a proxy has the engine's usual address, or is there for /tenant.
func looksLikeEngine(proxy *handler) bool {
	gets := func(path string) bool { return proxy.gets(func(r sampleRequest) bool { return r.path == path }) }
	isForTenant := gets("/tenant") && !gets("/")
	proxy.work.spend(costCopy * len(proxy.upstreams))
	return isForTenant || engineAddress.MatchString(proxy.target())
}

// checkKey finds a key that goes to two upstreams, of which only one can be the engine.
func checkKey(s *site) {
	proxies := make(map[*handler][]*handler) // by the edge whose key they get
	for h, r := range s.visits {
		if r.hasKey() && h.upstreams != nil && !h.dropsCredential {
			proxies[r.keyedBy] = appendOnce(proxies[r.keyedBy], h)
		}
	}
	for _, keyed := range proxies {
		for _, h := range keyed {
			if h.sharesUpstream(keyed[0]) {
				continue
			}
			remedy := useShortcut
			if h.isShortcutProxy() && h.isInResponseRoute() {
				remedy = useOwnRoute
			}
			s.warn("the backend key goes to " + h.target() + " as well as " + keyed[0].target() + ", and only the engine may get it" + remedy)
		}
	}
}

const useOwnRoute = ". A contember_proxy in a handle_response sends the key of the edge before it, whatever its own api_key. " +
	"For an app, write reverse_proxy there. For an engine that takes the same key, give both that api_key. " +
	"An engine with a key of its own needs a route of its own."

// checkSealedFiles finds files that are sealed like the engine's replies, since the edge cannot tell them from a plugin's cache.
func checkSealedFiles(s *site) {
	hasPlugin := make(map[*handler]bool) // by edge
	for h, r := range s.visits {
		hasPlugin[r.keyedBy] = hasPlugin[r.keyedBy] || h.isPlugin
	}
	for h, r := range s.visits {
		isSealed := r.hasKey() && r.keyedBy.settings.Seals && hasPlugin[r.keyedBy]
		if isSealed && h.name == "file_server" && !h.isInResponseRoute() {
			s.warn("a file_server follows contember, as does a plugin, so hashes in its JSON files are sealed like tokens" + useShortcut)
		}
	}
}

// useOneProxy is how to have a standby engine and keep every guard. Its health checks are active
// ones, since passive ones count a client's broken upload against the engine.
const useOneProxy = "For a standby engine, list both upstreams in one proxy, with these lines: lb_policy first, health_uri /health, " +
	"health_interval 1s, health_timeout 2s, lb_try_duration 5s, lb_retry_match expression false."

// checkErrorRoutes finds a guard whose refusal is an error, which an error route then serves with the key.
func checkErrorRoutes(s *site) {
	for h, r := range s.visits {
		if h.isKeyed() && r.refusedBy != nil {
			s.warn("an error of " + r.refusedBy.guardName() + " leads to an edge in handle_errors, which adds the key, so " +
				"requests skip that guard. Take the edge out of handle_errors. " + useOneProxy)
		}
	}
}

// checkLogCredentials finds a server that logs the key.
func checkLogCredentials(s *site) {
	logsCredentials := s.server.Logs != nil && s.server.Logs.ShouldLogCredentials
	if logsCredentials && slices.ContainsFunc(s.ours, (*handler).isKeyed) {
		s.warn("log_credentials is on, so reverse_proxy writes the backend key and opened sessions to the log whenever a client " +
			"hangs up mid-reply; remove that server option")
	}
}
