package lint

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unique"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// matcherSets match a request if they are empty, or if all matchers of one set do.
type matcherSets [][]*matcher

// matcher is a path matcher, a negation, or a condition: anything else, of which the
// simulator only knows that equal ones give equal answers.
type matcher struct {
	module    any
	name      string              // of the module
	cost      int                 // of applying it; see budget.go
	paths     caddyhttp.MatchPath // in lower case
	not       matcherSets
	condition string                // the module's name and config
	key       unique.Handle[string] // the condition, which may list thousands of hosts, in a form that is quick to compare

	pathRegexp *regexp.Regexp // of a path_regexp, which is a condition too

	// For host and method: a request has exactly one, so two matchers with different
	// values cannot both hold.
	attribute string
	values    []string

	hosts         []string // of a host matcher without placeholders, in lower case
	isStatusList  bool     // it is what "handle_errors 404 5xx" becomes
	readsClientIP bool
}

func readMatchers(loaded caddyhttp.MatcherSets, raw []caddy.ModuleMap) (sets matcherSets) {
	for _, modules := range loaded {
		var set []*matcher
		for _, module := range modules {
			set = append(set, newMatcher(module))
		}
		sets = append(sets, set)
	}
	for _, configs := range raw {
		var set []*matcher
		for _, name := range slices.Sorted(maps.Keys(configs)) {
			set = append(set, newMatcher(decode("http.matchers."+name, configs[name])))
		}
		sets = append(sets, set)
	}
	return sets
}

func newMatcher(module any) *matcher {
	m := &matcher{module: module, name: caddy.GetModuleName(module)}
	switch module := module.(type) {
	case *caddyhttp.MatchPath:
		for _, pattern := range *module {
			m.paths = append(m.paths, strings.ToLower(pattern))
		}
	case *caddyhttp.MatchNot:
		m.not = readMatchers(module.MatcherSets, module.MatcherSetsRaw)
	default:
		config, _ := json.Marshal(module) // it came from JSON
		m.condition = m.name + " " + string(config)
		m.key = unique.Make(m.condition)
		m.readsClientIP = strings.Contains(m.condition, "client_ip") && clientIPReference.MatchString(m.condition)
		if m.name == "host" && !bytes.Contains(config, []byte("{")) {
			_ = json.Unmarshal(bytes.ToLower(config), &m.hosts) // it is a list of strings
		}
		if module, ok := module.(*caddyhttp.MatchExpression); ok {
			m.isStatusList = statusList.MatchString(module.Expr)
		}
		isAttribute := m.name == "host" || m.name == "method"
		isLiteral := !bytes.ContainsAny(config, "*{")
		if isAttribute && isLiteral {
			m.attribute = m.name
			_ = json.Unmarshal(bytes.ToLower(config), &m.values) // both are lists of strings
		}
		if module, ok := module.(*caddyhttp.MatchPathRE); ok {
			m.pathRegexp, _ = regexp.Compile(module.Pattern) // Caddy reports a bad one
			if start := literalStart.FindStringSubmatch(module.Pattern); start != nil {
				m.paths = caddyhttp.MatchPath{strings.ToLower(start[1]) + "*"}
			}
		}
	}
	m.cost = 2
	if m.pathRegexp != nil {
		m.cost += costLookup + len(m.condition)/4
	}
	for _, pattern := range m.paths {
		m.cost += 8 + len(pattern)/8
	}
	for _, negated := range slices.Concat(m.not...) {
		m.cost += negated.cost
	}
	return m
}

// noStatus is that of an expression's error, which only a handle_errors without statuses takes.
const noStatus = -1

// raisedStatus finds the =404 of a try_files.
var raisedStatus = regexp.MustCompile(`"=(\d{3})"`)

// errorStatuses are those with which m itself can send a request to the error routes; 0 is any.
func (m *matcher) errorStatuses() (statuses []int) {
	switch m.name {
	case "path", "path_regexp", "url_pattern", "host", "method", "header", "header_regexp", "query", "protocol", "tls", "not":
		return nil
	case "remote_ip", "client_ip":
		return []int{http.StatusTooEarly}
	case "expression":
		return []int{noStatus}
	case "file", "vars", "vars_regexp":
	default: // a plugin
		return []int{0}
	}
	if strings.Contains(m.condition, "http.request.body") {
		statuses = append(statuses, http.StatusRequestEntityTooLarge)
	}
	for _, found := range raisedStatus.FindAllStringSubmatch(m.condition, -1) {
		status, _ := strconv.Atoi(found[1])
		statuses = append(statuses, status)
	}
	return statuses
}

// excludes reports whether no request can match both m and other.
func (m *matcher) excludes(other *matcher) bool {
	sameAttribute := m.attribute != "" && m.attribute == other.attribute
	return sameAttribute && !slices.ContainsFunc(m.values, func(value string) bool { return slices.Contains(other.values, value) })
}

// all lists the matchers in sets, negated ones too.
func (sets matcherSets) all() (all []*matcher) {
	for _, set := range sets {
		for _, m := range set {
			all = append(all, m)
			all = append(all, m.not.all()...)
		}
	}
	return all
}

func (sets matcherSets) any(such func(*matcher) bool) bool {
	return slices.ContainsFunc(sets.all(), such)
}

// isCondition reports whether m looks at more than the path.
func (m *matcher) isCondition() bool { return m.condition != "" && m.pathRegexp == nil }
func (m *matcher) isHost() bool      { return m.attribute == "host" }

// pathPrefixes returns texts with one of which every matching path starts.
func (sets matcherSets) pathPrefixes() (prefixes []string) {
	for _, set := range sets {
		i := slices.IndexFunc(set, func(m *matcher) bool { return m.paths != nil })
		if i < 0 {
			return []string{""}
		}
		for _, pattern := range set[i].paths {
			prefixes = append(prefixes, pattern[:strings.IndexAny(pattern+"*", `*?[\{%`)])
		}
	}
	if prefixes == nil {
		return []string{""}
	}
	return prefixes
}

// isPlainPath reports whether sets are what a path in a directive's own line becomes.
func (sets matcherSets) isPlainPath() bool {
	all := sets.all()
	if len(all) != 1 || all[0].condition != "" {
		return false
	}
	return len(all[0].paths) == 1 && strings.HasPrefix(all[0].paths[0], "/")
}

// newPathRequest returns a request for matchesPath.
func newPathRequest() *http.Request {
	ctx := context.WithValue(context.Background(), caddy.ReplacerCtxKey, caddy.NewEmptyReplacer())
	return (&http.Request{URL: new(url.URL)}).WithContext(ctx)
}

// matchesPath changes r, whose reuse saves most of the time.
func (m *matcher) matchesPath(path string, r *http.Request) bool {
	r.URL.Path = path
	matches, _ := m.paths.MatchWithError(r)
	return matches
}

// literalStart finds the text with which all that matches a regular expression must start. A last
// letter may be optional, and a bar outside brackets may offer another start.
var literalStart = regexp.MustCompile(`^(?:\(\?i\))?\^(/[\w/-]*)(?:$|[^?*{|][^|]*$|\([^()]*\)[^|]*$)`)

var statusList = regexp.MustCompile(`^((\{http.error.status_code\} (in \[[\d, ]+\]|== \d+|>= \d00 && \{http.error.status_code\} <= \d99))( \|\| )?)+$`)

// excludesStatus reports whether m is sure not to match an error with a status; 0 is any.
func (m *matcher) excludesStatus(status int) bool {
	if status == 0 || !m.isStatusList {
		return false
	}
	expression := m.module.(*caddyhttp.MatchExpression).Expr
	namesStatus := strings.Contains(expression, strconv.Itoa(status))
	namesClass := strings.Contains(expression, ">= "+strconv.Itoa(status/100))
	return !namesStatus && !namesClass
}
