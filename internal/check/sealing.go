package check

import (
	"context"
	"maps"
	"slices"

	"github.com/caddy-contember/caddy-contember/internal/seal"
)

// tokenAlias has the form of a token, and starts with a letter as a GraphQL name must. The
// engine repeats it, and the edge cannot tell it from a token that the engine has minted.
const tokenAlias = "c0ffee0000000000000000000000000000000000"

// checkSealing never fails, since a raw reply is right with sessions plain.
func (c *checker) checkSealing(ctx context.Context) {
	var data map[string]any
	err := c.edge.Call(ctx, "{ "+tokenAlias+": __typename }", nil, nil, &data)
	_, isRaw := data[tokenAlias]
	switch {
	case err != nil:
		c.record("sealing", Warn, "not proven: "+err.Error(), c.edge.RemedyOr("See the logs of the edge and the engine.", err))
	case isRaw:
		c.record("sealing", Warn, "a value like a token came back raw; that is right only with 'sessions plain'",
			"Otherwise sign-ins hand out raw tokens. If this Caddy is new, go back to the last build. If not, reach the engine through contember_proxy, with an api_key.")
	case slices.ContainsFunc(slices.Collect(maps.Keys(data)), seal.LooksSealed):
		c.pass("sealing", "a value like a token came back sealed")
	default:
		c.record("sealing", Warn, "not proven: the reply lacks the field that was asked for", "See that no cache or other handler answers in the engine's place.")
	}
}
