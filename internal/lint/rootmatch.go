package lint

import (
	"slices"
	"strings"
)

// admit adds to entering the states that may match r, and takes from waiting those that are sure to. It reports whether it took any.
func (f *rootFinder) admit(r *route, waiting, entering fileStates) (took bool) {
	for _, status := range r.errorStatuses {
		f.work.spend(costCopy * len(waiting))
		for state := range waiting {
			state.status = status
			f.mayAnswer(state)
		}
	}
	sets := r.match
	if len(sets) == 0 {
		sets = matcherSets{nil}
	}
	for _, set := range sets {
		f.work.spend(costLookup)
		for state := range waiting {
			hosts, isSure := f.hostsMatching(state, set)
			f.work.spend(costLookup * (1 + len(hosts)))
			for _, host := range hosts {
				isOfAnotherSite := host != state.host && f.sites[host] && !slices.Contains(earlyRefusals, state.status)
				if !isOfAnotherSite {
					match := state
					match.host = host
					entering[match] = true
				}
			}
			if isSure {
				delete(waiting, state)
				took = true
			}
		}
	}
	return took
}

// hostsMatching returns the hosts that s can have if it matches set, and whether it is sure to match.
func (f *rootFinder) hostsMatching(s fileState, set []*matcher) (hosts []string, isSure bool) {
	hosts, isSure = []string{s.host}, true
	for _, m := range set {
		f.work.spend(1 + len(m.hosts))
		switch {
		case m.excludesStatus(s.status):
			return nil, false
		case s.status != 0 && m.isStatusList:
		case m.hosts == nil:
			isSure = false
		case !slices.ContainsFunc(m.hosts, func(pattern string) bool { return coversHost(pattern, s.host) }):
			hosts = filter(m.hosts, func(pattern string) bool { return s.host == "" || coversHost(s.host, pattern) })
			isSure = false
		}
	}
	return hosts, isSure
}

// hosts returns nil if some state can have any host.
func (states fileStates) hosts() (hosts []string) {
	for state := range states {
		if state.host == "" {
			return nil
		}
		hosts = append(hosts, state.host)
	}
	return sortedSet(hosts)
}

// mayBeFor is a quick test that spares most calls of admit, where each site has a route in a long list.
func (f *rootFinder) mayBeFor(r *route, hosts []string) bool {
	if hosts == nil || len(r.match) != 1 || r.errorStatuses != nil {
		return true
	}
	for _, m := range r.match[0] {
		overlaps := func(pattern string) bool {
			f.work.spend(len(hosts))
			return slices.ContainsFunc(hosts, func(host string) bool { return coversHost(pattern, host) || coversHost(host, pattern) })
		}
		if m.hosts != nil && !slices.ContainsFunc(m.hosts, overlaps) {
			return false
		}
	}
	return true
}

// indexByHost returns a function that leaves out routes which are sure not to match a host.
func indexByHost(routes []*route) func(host string) []*route {
	hasWildcard := func(host string) bool { return strings.Contains(host, "*") }
	byHost := make(map[string][]int)
	var others []int
	for i, r := range routes {
		matchers := r.match.all()
		if len(matchers) != 1 || matchers[0].hosts == nil || slices.ContainsFunc(matchers[0].hosts, hasWildcard) {
			others = append(others, i)
			continue
		}
		for _, host := range matchers[0].hosts {
			byHost[host] = append(byHost[host], i)
		}
	}
	return func(host string) (possible []*route) {
		if host == "" || hasWildcard(host) {
			return routes
		}
		for _, i := range slices.Sorted(slices.Values(slices.Concat(byHost[host], others))) {
			possible = append(possible, routes[i])
		}
		return possible
	}
}

// coversHost reports whether each name that matches host, which may have wildcards too, matches pattern.
func coversHost(pattern, host string) bool {
	if host == "" || strings.IndexByte(pattern, '*') < 0 {
		return pattern == host
	}
	wanted, pattern, patternGoesOn := strings.Cut(pattern, ".")
	label, host, hostGoesOn := strings.Cut(host, ".")
	return (wanted == "*" || wanted == label) && patternGoesOn == hostGoesOn && coversHost(pattern, host)
}
