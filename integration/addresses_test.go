package integration

import (
	"cmp"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// forgedIn has the address that a client claims in each header, so that a recorded one shows where it was read.
var forgedIn = map[string]string{
	headerForwardedFor:      ForgedIP,
	"Cf-Connecting-Ip":      "192.0.2.67",
	"X-Real-Ip":             "192.0.2.68",
	"True-Client-Ip":        "192.0.2.69",
	headerClientIP:          "192.0.2.70",
	"X_Contember_Client_Ip": "192.0.2.71",
	"Forwarded":             "for=192.0.2.72",
}

// wayIn is how the client at PublicPeer arrives.
type wayIn struct {
	name, peer string
	appended   string // to X-Forwarded-For, by the proxies
	overwrites string // a header that a proxy sets to the client
}

var waysIn = []wayIn{
	{name: "directly", peer: PublicPeer},
	{name: "through one proxy", peer: innerProxy, appended: ", " + PublicPeer},
	{name: "through two", peer: innerProxy, appended: ", " + PublicPeer + ", " + outerProxy},
	{name: "through a CDN", peer: cdnProxy, appended: ", " + PublicPeer, overwrites: "Cf-Connecting-Ip"},
}

// headers are those that Caddy gets, if the client has sent each of forged.
func (way wayIn) headers(forged ...string) (lines []string) {
	for _, name := range forged {
		if name != way.overwrites && name != headerForwardedFor {
			lines = append(lines, name+": "+forgedIn[name])
		}
	}
	if way.overwrites != "" {
		lines = append(lines, way.overwrites+": "+PublicPeer)
	}
	return append(lines, headerForwardedFor+": "+ForgedIP+way.appended)
}

// recordedAddress is the engine's rule, for a request from loopback.
func recordedAddress(r *http.Request) string {
	var socket string
	for entry := range strings.SplitSeq(strings.Join(r.Header[headerForwardedFor], ","), ",") {
		if addr, err := netip.ParseAddr(strings.TrimSpace(entry)); err == nil && !addr.IsPrivate() && !netip.MustParsePrefix(cdnRange).Contains(addr) {
			socket = addr.String()
		}
	}
	if r.Header.Get(headerAuthorization) == backendKey {
		return cmp.Or(r.Header.Get(headerClientIP), socket)
	}
	return socket
}

// foundAddress is the edge's own result, which a later edit of the headers leaves as it is.
func foundAddress(r *http.Request) string { return r.Header.Get("X-Found") }

// editExcuses are for an engine that records another address than the edge has found.
func editExcuses(r *http.Request) []excuse {
	isEdited := recordedAddress(r) != foundAddress(r)
	readsClientIP := r.Header.Get(headerAuthorization) == backendKey && r.Header.Get(headerClientIP) != ""
	return []excuse{
		because(isEdited && r.Header.Get(headerClientIP) != foundAddress(r), " changes ", headerClientIP, "after the edge has set it"),
		because(isEdited && !readsClientIP, " changes ", headerForwardedFor, "after the edge has set it"),
	}
}

// forgeryExcuses are for an engine that has got r with an address of the client's choice.
func (p *probe) forgeryExcuses(r *http.Request, way wayIn) []excuse {
	isForged := foundAddress(r) == recordedAddress(r)
	excuses := append(editExcuses(r), because(isForged && way.peer == PublicPeer, "trusts every address"))
	for name, forged := range forgedIn {
		isRead := foundAddress(r) == forged && way.peer != PublicPeer
		excuses = append(excuses, because(isRead, "send that header itself", `"header":"`+name+`"`))
	}
	return excuses
}

// proxyExcuses are for an engine that has got r with a proxy's address, although reverse_proxy gives it the client.
func (p *probe) proxyExcuses(r *http.Request, way wayIn) []excuse {
	found := foundAddress(r)
	isStrict := strings.Contains(p.site.server, "trusted_proxies_strict")
	isUntrustedPeer := found == way.peer && !p.serverTrusts(way.peer)
	isUntrustedHop := found == outerProxy && (!isStrict || !p.serverTrusts(outerProxy))
	lacksHeader := found == way.peer && strings.Contains(p.site.server, "client_ip_headers CF-") && way.overwrites == ""
	return append(editExcuses(r),
		because(isUntrustedHop, "looks like a proxy's", outerProxy),
		because(lacksHeader, "not the header that is read"),
		because(true, "trusts every address"), // then no entry can be told from a proxy's
		because(isUntrustedPeer, "private peer that is not trusted", way.peer),

		// These made reverse_proxy believe the peer, and do nothing where they stand now.
		because(isUntrustedPeer, "unused: trusted_proxies"),
		because(isUntrustedPeer, "trusted_proxies has no effect"),
		because(isUntrustedPeer, "sets X-Contember-Client-IP"),
		because(isUntrustedPeer, "header_up changes ", headerForwardedFor),
	)
}

var narrowClientLine = regexp.MustCompile(`(CLIENT|invoke) [/@]`)

// lostTheCDN is for a limit of the warnings that the manual names. Only the proxy's own trusted_proxies
// has the CDN, and a contember_client that gets only some requests has found the client before it.
func (p *probe) lostTheCDN(r *http.Request) bool {
	onlyProxyTrusts := !p.serverTrusts(cdnProxy) && strings.Contains(p.site.text, "trusted_proxies "+cdnRange)
	return foundAddress(r) == cdnProxy && onlyProxyTrusts && narrowClientLine.MatchString(p.site.text)
}

func (p *probe) serverTrusts(proxy string) bool {
	covering := []string{trustsEverybody, trustsEveryProxy, "static " + proxy}
	if proxy != cdnProxy {
		covering = append(covering, "static private_ranges")
	}
	return slices.ContainsFunc(covering, func(option string) bool { return strings.Contains(p.site.server, option) })
}
