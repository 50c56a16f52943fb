package contember

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/header"
)

// Header names, in the canonical form that keys an http.Header.
const (
	clientHeaderPrefix    = "X-Contember-Client-"
	headerClientIP        = clientHeaderPrefix + "Ip"
	headerClientUserAgent = clientHeaderPrefix + "User-Agent"
	headerCountry         = clientHeaderPrefix + "Geo-Country"

	headerAuthorization = "Authorization"
	headerForwardedFor  = "X-Forwarded-For"
	headerUserAgent     = "User-Agent"
)

// clientHeaders owns the headers that describe the client to the engine.
type clientHeaders struct {
	country   string   // the one of them that the operator names
	inputs    []string // a trusted peer may describe the client in these very headers
	forwarder string   // the edge's own User-Agent; empty when off
}

// strip removes the headers that only the edge may set, and returns how many it
// found. It works on the original request, so that no placeholder or error route
// can hand a forged value on.
func (h *clientHeaders) strip(headers http.Header, c *client.Client) (forged int) {
	for name := range headers {
		if h.isClientHeader(name) {
			delete(headers, name)
			if !c.PeerTrusted() || name != c.Header && !slices.Contains(h.inputs, name) {
				forged++
			}
		}
	}
	return forged
}

func (h *clientHeaders) isClientHeader(name string) bool {
	const n = len(clientHeaderPrefix)
	return len(name) >= n && strings.EqualFold(name[:n], clientHeaderPrefix) ||
		len(name) == len(h.country) && strings.EqualFold(name, h.country)
}

// inject describes the client to the engine.
func (h *clientHeaders) inject(out *http.Request, c *client.Client) {
	values := []string{c.EngineIP(), c.UserAgent} // one allocation for both
	if c.IP != "" {
		out.Header[headerClientIP] = values[:1:1]
	}
	// Sent even when empty, or the engine would record the edge's User-Agent.
	out.Header[headerClientUserAgent] = values[1:]
	if c.Country != "" {
		out.Header[h.country] = []string{c.Country}
	}

	// reverse_proxy deletes each header that Connection names, ours included.
	header.RemoveItems(out.Header, "Connection", ",", h.isOurHeader)

	// Trailers would be a second set of headers, which arrives after this check.
	out.Trailer = nil
}

func (h *clientHeaders) isOurHeader(name string) bool {
	return h.isClientHeader(name) || slices.ContainsFunc(
		[]string{headerAuthorization, headerForwardedFor, headerUserAgent, "Accept-Encoding"},
		func(ours string) bool { return strings.EqualFold(name, ours) })
}

// setForwarding sets what the engine reads without the flag: X-Forwarded-For and
// User-Agent.
//
// With a flagged credential they describe the edge, since the engine records these two
// as the forwarder's. Any other credential may lack the flag, and then these two are all
// that the engine knows of the client, so they describe the client.
func (h *clientHeaders) setForwarding(out *http.Request, c *client.Client, flagged bool) {
	if flagged && h.forwarder != "" {
		c.SetForwarder(out, h.forwarder)
	} else {
		c.SetForwardedHeaders(out)
	}
}
