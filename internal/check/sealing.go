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

// checkSealing has the engine repeat a value like a token, and sees what the edge makes of it.
func (c *checker) checkSealing(ctx context.Context) {
	var data map[string]any
	err := c.edge.Call(ctx, "{ "+tokenAlias+": __typename }", nil, nil, &data)
	_, isRaw := data[tokenAlias]
	switch {
	case err != nil:
		c.warn("sealing", "not proven: "+err.Error(), c.edge.RemedyOr("See the logs of the edge and the engine.", err))
	case isRaw:
		c.fail("sealing", "a value like a token came back raw, so sign-ins hand out raw tokens",
			"If this Caddy is new, go back to the last build. If not, reach the engine through contember_proxy, with an api_key. "+
				"--allow sealing fits only if the edge has 'sessions plain'.")
	case slices.ContainsFunc(slices.Collect(maps.Keys(data)), seal.LooksSealed):
		c.pass("sealing", "a value like a token came back sealed")
	default:
		c.warn("sealing", "not proven: the reply lacks the field that was asked for", "See that no cache or other handler answers in the engine's place.")
	}
}
