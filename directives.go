package contember

import (
	"encoding/json"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Caddy shows a directive the result of the Caddyfile's order options, but not the
// options themselves. So contember_proxy is registered between two names that are no
// directives. As long as it stands between them, no option has moved it.
const (
	defaultPlaceStart = "(before contember_proxy)"
	defaultPlaceEnd   = "(after contember_proxy)"
)

func init() {
	registerDirective("contember_proxy", parseShortcut)
	registerDirective("contember", func(helper httpcaddyfile.Helper) ([]json.RawMessage, error) {
		return parseHandler(helper, new(Handler))
	})
	registerDirective("contember_client", func(helper httpcaddyfile.Helper) ([]json.RawMessage, error) {
		return parseHandler(helper, new(ClientHandler))
	})

	httpcaddyfile.RegisterDirectiveOrder("contember_client", httpcaddyfile.Before, "tracing")
	httpcaddyfile.RegisterDirectiveOrder("contember", httpcaddyfile.Before, "respond")
	for _, name := range []string{defaultPlaceStart, "contember_proxy", defaultPlaceEnd} {
		httpcaddyfile.RegisterDirectiveOrder(name, httpcaddyfile.Before, "reverse_proxy")
	}
}

func parseHandler(helper httpcaddyfile.Helper, h interface {
	caddy.Module
	caddyfile.Unmarshaler
}) ([]json.RawMessage, error) {
	err := h.UnmarshalCaddyfile(helper.Dispenser)
	return []json.RawMessage{handlerJSON(h)}, err
}

// registerDirective registers a directive that takes a matcher and becomes one route.
// parse gets its tokens without the matcher, and returns the route's handlers.
func registerDirective(name string, parse func(httpcaddyfile.Helper) ([]json.RawMessage, error)) {
	httpcaddyfile.RegisterDirective(name, func(helper httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
		helper.Next()
		matcher, err := helper.ExtractMatcherSet()
		if err != nil {
			return nil, err
		}
		var route caddyhttp.Route
		if route.HandlersRaw, err = parse(helper); err != nil {
			return nil, err
		}
		if matcher != nil {
			route.MatcherSetsRaw = caddyhttp.RawMatcherSets{matcher}
		}
		values := []httpcaddyfile.ConfigValue{{Class: "route", Value: route}}
		if matcher == nil && helper.IsNamedRoute() {
			// Caddy joins routes that have no matcher, and if that leaves a named route with
			// just one, it keeps only the first handler. A guard beside ours would be lost, or
			// the engine's proxy, so that the key goes to the site's next one. An empty route
			// in a group is joined with no other.
			values = append(values, httpcaddyfile.ConfigValue{Class: "route", Value: caddyhttp.Route{Group: "contember_proxy"}})
		}
		return values, nil
	})
}

// sortLikeReverseProxy lets every directive that runs before reverse_proxy run before
// contember_proxy too.
//
// "order basic_auth before reverse_proxy" puts that guard between the two, where it
// would never see a request for the engine. The order belongs to this one adaptation,
// and Caddy sorts a block only after it has parsed it, so we can still move behind
// the guard.
func sortLikeReverseProxy(helper httpcaddyfile.Helper) {
	order, _ := helper.Option("order").([]string)
	self, end := slices.Index(order, "contember_proxy"), slices.Index(order, defaultPlaceEnd)
	if self <= slices.Index(order, defaultPlaceStart) || self > end {
		return // there is no order option, or one has placed contember_proxy itself
	}
	proxy := slices.Index(order, "reverse_proxy")
	if proxy < self {
		// To follow it forwards would overtake guards that protect the engine today.
		caddy.Log().Named("http.handlers.contember").Warn("an order option moves reverse_proxy forwards, and contember_proxy " +
			"stays where it was; to move it too, add this as the last order option: order contember_proxy before reverse_proxy")
		return
	}
	if end < proxy {
		// Whatever was ordered after contember_proxy by name moves along with it.
		copy(order[self:proxy], slices.Concat(order[end+1:proxy], order[self:end+1]))
	}
}
