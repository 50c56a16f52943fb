package check

import (
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
)

// forgery is a header in which proxies name the client, and the address that the probe claims in it.
type forgery struct {
	header  string
	address string // each has its own, so that the audit entry shows which header was believed
	isCDNs  bool   // a CDN may refuse a client that sends it
}

// The addresses are reserved for documentation.
var forgeries = []forgery{
	{header: "X-Forwarded-For", address: "192.0.2.77"},
	{header: "X-Real-IP", address: "192.0.2.78"},
	{header: "Forwarded", address: "192.0.2.79"},
	{header: "CF-Connecting-IP", address: "192.0.2.80", isCDNs: true},
	{header: "True-Client-IP", address: "192.0.2.81", isCDNs: true},
	{header: "CloudFront-Viewer-Address", address: "192.0.2.82", isCDNs: true},
	{header: "X-Azure-SocketIP", address: "192.0.2.83", isCDNs: true},
	{header: "X-Azure-ClientIP", address: "192.0.2.84", isCDNs: true},
	{header: "Fly-Client-IP", address: "192.0.2.85", isCDNs: true},
}

// forgedHops is the length of a forged list, so that a trusted_hops which is too high lands in it.
const forgedHops = 5

// claiming returns the header of f, with an address in that header's syntax.
func (f forgery) claiming(address string) http.Header {
	list := slices.Repeat([]string{address}, forgedHops)
	value := address
	switch f.header {
	case "X-Forwarded-For":
		value = strings.Join(list, ", ")
	case "Forwarded":
		value = `for="` + strings.Join(list, `", for="`) + `"`
	case "CloudFront-Viewer-Address":
		value = net.JoinHostPort(address, "443")
	}
	return http.Header{http.CanonicalHeaderKey(f.header): {value}}
}

func headerOf(some []forgery) http.Header {
	header := make(http.Header)
	for _, f := range some {
		maps.Copy(header, f.claiming(f.address))
	}
	return header
}

// forgeryOf returns the one that claims an address.
func forgeryOf(address string) (f forgery, found bool) {
	i := slices.IndexFunc(forgeries, func(f forgery) bool { return f.address == address })
	if i < 0 {
		return f, false
	}
	return forgeries[i], true
}

func isForged(address string) bool {
	_, found := forgeryOf(address)
	return found || address == forgedIP
}
