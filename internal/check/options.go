package check

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/tenant"
)

// Options say what to check, and state what check cannot see for itself.
type Options struct {
	Edge, Engine string // base URLs
	AdminToken   string
	Timeout      time.Duration // of each call
	ClientIP     *string       // the address from which the world sees this machine; nil if it is not stated
	Forge        []string      // further headers in which to claim an address
	Allow        []string      // the checks whose failure is right for this deployment
}

// newChecker checks options, and makes no call.
func newChecker(options Options) (*checker, error) {
	edge, edgeErr := tenant.New("--edge", options.Edge, "", options.Timeout)
	engine, engineErr := tenant.NewAdmin(options.Engine, options.AdminToken, options.Timeout)
	clientIP, clientErr := parseClientIP(options.ClientIP)
	forged, forgeErr := newForgeries(options.Forge)
	if err := errors.Join(edgeErr, engineErr, clientErr, forgeErr, checkAllowed(options.Allow)); err != nil {
		return nil, err
	}
	c := &checker{edge: edge, engine: engine, clientIP: clientIP, forgeries: forged, allowed: options.Allow, results: make(map[string]Result)}
	switch {
	case edge.URL == engine.URL:
		return nil, errors.New("--edge and --engine are the same; --engine must reach the engine directly")
	case c.isForged(clientIP.String()):
		return nil, fmt.Errorf("%s is an address that check forges; give --client-ip the one from which the world sees this machine", clientIP)
	case clientIP.IsValid(): // a machine with both IP versions has another address in the other
		edge.PreferVersionOf(clientIP)
	}
	return c, nil
}

func parseClientIP(text *string) (netip.Addr, error) {
	if text == nil {
		return netip.Addr{}, nil
	}
	addr, ok := chain.ParseAddress(strings.TrimSpace(*text))
	if !ok {
		return addr, fmt.Errorf("--client-ip takes the one IP address from which the world sees this machine, not %s", secret.Quote(*text))
	}
	return addr, nil
}

// checkAllowed accepts only the two checks that a correct deployment can fail.
func checkAllowed(names []string) error {
	for _, name := range names {
		if name != "forwarded_for" && name != "sealing" {
			return fmt.Errorf("--allow takes forwarded_for or sealing, not %s; for both, give it twice", secret.Quote(name))
		}
	}
	return nil
}
