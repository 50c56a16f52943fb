package check

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/setting"
)

// forgery is a header in which proxies name the client, and the address that the probe claims in it.
type forgery struct {
	name    string
	address string // each has its own, so that the audit entry shows which header was believed
	isCDNs  bool   // a CDN may refuse a client that sends it
}

type forgeries []forgery

// The headers that are always forged.
var (
	proxyHeaders = []string{"X-Forwarded-For", "X-Real-IP", "Forwarded"}
	cdnHeaders   = []string{
		"CF-Connecting-IP", "True-Client-IP", "CloudFront-Viewer-Address", "X-Azure-SocketIP", "X-Azure-ClientIP", "Fly-Client-IP", "Fastly-Client-IP",
	}
)

// newForgeries returns those of the usual headers, and of the operator's own.
func newForgeries(own []string) (all forgeries, err error) {
	for _, name := range slices.Concat(proxyHeaders, cdnHeaders, own) {
		if name == "" {
			return nil, errors.New("--forge needs the name of a header")
		}
		if _, err := setting.Header("--forge", name, ""); err != nil {
			return nil, err
		}
		if slices.ContainsFunc(all, func(f forgery) bool { return strings.EqualFold(f.name, name) }) {
			continue
		}
		address := fmt.Sprintf("192.0.2.%d", 77+len(all)) // reserved for documentation
		if net.ParseIP(address) == nil {
			return nil, errors.New("--forge names too many headers")
		}
		all = append(all, forgery{name: name, address: address, isCDNs: !slices.Contains(proxyHeaders, name)})
	}
	return all, nil
}

// forgedHops is the length of a forged list, so that a trusted_hops which is too high lands in it.
const forgedHops = 5

// claiming returns the header of f, with an address in that header's syntax.
func (f forgery) claiming(address string) http.Header {
	list := slices.Repeat([]string{address}, forgedHops)
	value := address
	switch f.name {
	case "X-Forwarded-For":
		value = strings.Join(list, ", ")
	case "Forwarded":
		value = `for="` + strings.Join(list, `", for="`) + `"`
	case "CloudFront-Viewer-Address":
		value = net.JoinHostPort(address, "443")
	}
	return http.Header{http.CanonicalHeaderKey(f.name): {value}}
}

func (some forgeries) header() http.Header {
	header := make(http.Header)
	for _, f := range some {
		maps.Copy(header, f.claiming(f.address))
	}
	return header
}

func (some forgeries) names(separator string) string {
	var names []string
	for _, f := range some {
		names = append(names, f.name)
	}
	return strings.Join(names, separator)
}

// find returns the one that claims an address.
func (some forgeries) find(address string) (f forgery, found bool) {
	i := slices.IndexFunc(some, func(f forgery) bool { return f.address == address })
	if i < 0 {
		return f, false
	}
	return some[i], true
}

func (c *checker) isForged(address string) bool {
	_, found := c.forgeries.find(address)
	return found || address == forgedIP
}
