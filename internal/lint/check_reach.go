package lint

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

const withoutPrefix = " Inside handle_path, write paths without the prefix."

// checkUnreached finds a guard to which no request gets, although no proxy of the engine is the cause.
func checkUnreached(s *site) {
	if slices.ContainsFunc(s.handlers, (*handler).isUnknownRewrite) {
		return // it may lead anywhere
	}
	for _, h := range s.handlers {
		isStockGuard := h.refuses() || h.mayRefuse() && !h.isPlugin
		if isStockGuard && h.shadowedBy == nil && h.isOutOfReach() {
			s.warn(h.guardName() + " protects nothing, since no request gets to it. " +
				h.remedy("the block that gets its requests, above what answers them."))
		}
	}
}

// checkShadowed finds handlers that are written for some of the engine's requests, but come
// after the proxy that answers those. That is a fault if they are left with nothing to do, or
// if they might have run before a reverse_proxy in the place of a contember_proxy.
func checkShadowed(s *site) {
	lastApp := make(map[bool]int) // its position, by whether it is in the error routes
	for _, h := range s.handlers {
		if h.isReached() && h.mayBeApp() {
			lastApp[h.route.inErrors] = h.position
		}
	}
	warnedTargets := make(map[string]bool) // a proxy in a named route is here once for each invoke
	for _, h := range s.handlers {
		precedesApp := h.position <= lastApp[h.route.inErrors]
		warning := h.firstWarning(func(proxy *handler) string { return shadowedGuardWarning(h, proxy, precedesApp) })
		if warning != "" {
			s.warn(warning)
		}
		if !h.forwards() || warnedTargets[h.target()] {
			continue
		}
		warning = h.firstWarning(func(proxy *handler) string { return shadowedProxyWarning(s, h, proxy) })
		if warning != "" {
			s.warn(warning)
			warnedTargets[h.target()] = true
		}
	}
}

// firstWarning returns one warning for h, however many proxies take its requests. One that
// has overtaken h comes first, since the Caddyfile does not show that cause.
func (h *handler) firstWarning(warningOf func(proxy *handler) string) string {
	overtaking := filter(h.shadowedBy, func(proxy *handler) bool { return proxy.overtakes(h) })
	for _, proxy := range slices.Concat(overtaking, h.shadowedBy) {
		h.work.spend(h.cost() + proxy.cost())
		if warning := warningOf(proxy); warning != "" {
			return warning
		}
	}
	return ""
}

// shadowedGuardWarning takes whether some app follows h, which h may be there to protect.
func shadowedGuardWarning(h, proxy *handler, precedesApp bool) string {
	guardsNoApp := (h.isGuard() || h.limitsBody()) && !precedesApp
	getsNoRequest := (h.refusesAny() || h.limitsBody()) && !h.isReached()
	switch {
	case h.isGuard() && proxy.overtakes(h) && !h.refusesAll():
		return "contember_proxy runs before " + h.guardName() + ", so the engine's requests skip that guard. " +
			"Add this as the last order option: order contember_proxy before reverse_proxy. In a route block, move the guard up instead. " +
			"If it is not meant for the engine, put contember_proxy in a handle block."
	case guardsNoApp, getsNoRequest:
		return h.guardName() + " protects nothing, since " + proxy.target() + " gets its requests first. " +
			h.remedy("the block that has the engine's proxy, above that.")
	default:
		return ""
	}
}

// remedy takes the place where a guard that protects nothing belongs. A refusal must not go there without a matcher.
func (h *handler) remedy(place string) string {
	switch {
	case h.refusesAll():
		return "It has no matcher, so it is only a fallback, which does no harm where it is. Remove it, or if it is meant for some requests, give it a matcher."
	case h.refuses() && h.route.match == nil:
		return "Give it the matcher of its block, or it would refuse every request. Then move it into " + place + withoutPrefix
	default:
		return "Move it into " + place + withoutPrefix
	}
}

// refusesAll reports whether h is a refusal with no matcher. That of a block counts, unless something else in the block answers for h.
func (h *handler) refusesAll() bool {
	for block := h; block != nil && !block.route.isSite(); block = block.block() {
		if block.isReached() && !h.isReached() {
			break
		}
		if block.route.match != nil {
			return false
		}
	}
	return h.refuses()
}

func shadowedProxyWarning(s *site, h, proxy *handler) string {
	// A snippet that picks the engine by host may have h for its other sites.
	mayServeOtherSites := proxy.route.match.any((*matcher).isHost) && !h.route.match.any((*matcher).isHost)
	isUnused := !h.isReached() && !mayServeOtherSites
	isOvertaken := proxy.overtakes(h) && !h.isShortcutProxy()

	unused := "a proxy is unused: no request gets to " + h.target() + " through it, since "
	const useBlock = " Put the one that should get them in a handle block with a matcher."
	switch {
	case isUnused && isOvertaken:
		return unused + "contember_proxy takes them. Outside a route block it sorts first, even if it is written later." + useBlock
	case isUnused:
		return unused + "an earlier one, to " + strings.Join(s.takersFrom(h.target()), " or to ") + ", takes them; one in a block counts as earlier." + useBlock + " " + useOneProxy
	case isOvertaken && mightSortFirst(h, proxy):
		return "some requests for " + h.target() + " also match contember_proxy, which sorts before every reverse_proxy " +
			"and sends them to the engine. Put the one that should get them in a handle block."
	default:
		return ""
	}
}

// takersFrom names the upstreams that get the requests of the unused proxies to target.
func (s *site) takersFrom(target string) (takers []string) {
	s.work.spend(len(s.handlers))
	for _, h := range s.handlers {
		if h.forwards() && !h.isReached() && h.target() == target {
			for _, proxy := range h.shadowedBy {
				takers = append(takers, proxy.target())
			}
		}
	}
	return sortedSet(takers)
}

// overtakes reports whether h is a contember_proxy that Caddy may have sorted before later.
func (h *handler) overtakes(later *handler) bool {
	return h.isShortcutProxy() && h.route.list == later.route.list
}

// mayBeApp reports whether h may serve something that is worth a guard.
func (h *handler) mayBeApp() bool {
	serves := h.answers && !h.refuses() && !h.isForwardAuth()
	return serves || h.isPlugin
}

// isGuard tells a guard from a refusal that is the site's answer to all other paths.
func (h *handler) isGuard() bool {
	if !h.refuses() {
		return h.mayRefuse()
	}
	return h.route.match != nil || h.isAloneInConditionalBlock()
}

// isAloneInConditionalBlock reports whether h is all that a block does, and that block looks at more than the path.
func (h *handler) isAloneInConditionalBlock() bool {
	block := h.block()
	isAlone := h.route.match == nil && len(h.route.list.routes) == 1
	if block == nil || !isAlone {
		return false
	}
	isConditional := !block.route.terminal && block.route.match.any((*matcher).isCondition)
	return isConditional || block.isAloneInConditionalBlock()
}

var innerWildcard = regexp.MustCompile(`\*.|[?[{%]`)

// isOutOfReach reports whether it is sure that no request gets to h, except one that has a stripped
// prefix twice. Other sites or other callers of a named route may have a use for it.
func (h *handler) isOutOfReach() bool {
	for block := h; block != nil; block = block.block() {
		h.work.spend(block.cost())
		isForOtherSites := !block.route.terminal && block.route.match.any((*matcher).isHost)
		lacksSamples := block.route.match.any(func(m *matcher) bool {
			return slices.ContainsFunc(m.paths, innerWildcard.MatchString)
		})
		if block.name == "invoke" || isForOtherSites || lacksSamples {
			return false
		}
	}
	return !h.gets(func(r sampleRequest) bool { return !r.hadPrefixTwice() })
}

// mightSortFirst reports whether Caddy might have put h before a reverse_proxy in the place of
// proxy, and h still gets some requests. Of two plain paths, such a one is the wider and sorts last.
func mightSortFirst(h, proxy *handler) bool {
	return h.route.match != nil && (!h.route.match.isPlainPath() || !proxy.route.match.isPlainPath())
}

// enginePath matches the paths of the engine's routes. The engine ignores the case of
// a route's name, and a slash at the end.
var enginePath = regexp.MustCompile(`(?i)^/(tenant|import|export|(system|actions|content/[^/]+)/[^/]+)/?$`)

// checkSpelling finds a guard that a client avoids by spelling a path differently.
func checkSpelling(s *site) {
	guards := make(map[string][]*handler) // by the path that the client sent
	for h, r := range s.visits {
		if h.refusesAny() {
			guards[r.sent] = appendOnce(guards[r.sent], h)
		}
	}
	examples := make(map[*handler]string) // one for each guard is enough
	for h, r := range s.visits {
		goesToEngine := h.forwards() && r.edge != nil && enginePath.MatchString(r.path)
		if !goesToEngine {
			continue
		}
		usual := guards[usualSpelling(r.sent)]
		for _, guard := range usual {
			// A second directive of the guard's kind may be there for this spelling.
			s.work.spend(costLookup)
			isCovered := slices.ContainsFunc(guards[r.sent], func(other *handler) bool {
				s.work.spend(1 + len(usual)/8)
				standsIn := other.name == guard.name && !slices.Contains(usual, other)
				return other == guard || standsIn
			})
			if !isCovered {
				examples[guard] = max(examples[guard], r.sent)
			}
		}
	}
	for guard, variant := range examples {
		verb := "checks"
		if guard.refuses() {
			verb = "refuses"
		}
		s.warn(fmt.Sprintf("a guard %s %s but not %s, which is the same to the engine. Match both.", verb, usualSpelling(variant), variant))
	}
}

func usualSpelling(path string) string { return strings.ToLower(strings.TrimSuffix(path, "/")) }
