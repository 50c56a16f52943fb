// Package observe turns what the other parts report into logs and metrics.
package observe

import (
	"net/http"
	"net/netip"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/credential"
	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/lint"
)

// Observer takes the reports of one handler.
type Observer struct {
	logger *zap.Logger

	// Requests can cause one warning of a kind per minute.
	unreadableChain oncePerMinute
	untrustedProxy  oncePerMinute
	untrustedSocket oncePerMinute
	untrustedHop    oncePerMinute
	missingHeader   oncePerMinute
	missingFirst    oncePerMinute
	wrongHeader     oncePerMinute
	trustingAll     oncePerMinute
	tokenReplaced   oncePerMinute
	unlistedToken   oncePerMinute
	keyRejected     oncePerMinute
	cookieRefused   oncePerMinute
	flagUnknown     oncePerMinute
	replyBlocked    oncePerMinute

	httpsNotStated sync.Once // it has no counter, and every sign-in would repeat it
}

// New returns an Observer that writes to logger.
func New(logger *zap.Logger) *Observer { return &Observer{logger: logger} }

// oncePerMinute limits how often a warning is logged. Its zero value is ready for use.
type oncePerMinute struct {
	setUp sync.Once
	limit rate.Sometimes
}

func (o *oncePerMinute) Do(f func()) {
	o.setUp.Do(func() { o.limit.Interval = time.Minute })
	o.limit.Do(f)
}

var originReasons = [chain.NumOrigins]string{
	chain.FromUntrustedPeer:   "the peer is not a trusted proxy, so it is the client",
	chain.FromHeader:          "the peer is trusted, and this is the rightmost untrusted address in the header, or the one at trusted_hops",
	chain.FromTrustedPeer:     "the peer is trusted, but the header is missing, has only trusted addresses or is shorter than trusted_hops",
	chain.FromUnreadableChain: "the peer is trusted, but the header has an entry that is no address",
}

// TokenRejected is for a sealed token or a cookie that did not open.
func (*Observer) TokenRejected() { metrics.tokensRejected.Inc() }

// TokenReplaced is for a client's own token that gave way to the backend key.
func (o *Observer) TokenReplaced(c *client.Client) {
	metrics.tokensReplaced.Inc()
	o.tokenReplaced.Do(func() {
		o.logger.Warn("a client's own token was replaced with the backend key; if it is a project's public token, a deploy token, an API key "+
			"or a session that should work, set client_tokens pass; if it is an app's login token, list it in public_tokens", zap.String("client_ip", c.IP))
	})
}

// Request counts and logs a request, once its client and its credential are known.
func (o *Observer) Request(r *http.Request, c *client.Client, kind credential.Kind, forged int) {
	metrics.requests[kind][c.Origin].Inc()
	if forged > 0 {
		metrics.forgedHeaders.Add(float64(forged))
	}
	if entry := o.logger.Check(zap.DebugLevel, "resolved client"); entry != nil {
		entry.Write(
			zap.String("client_ip", c.IP),
			zap.String("source", chain.OriginNames[c.Origin]),
			zap.String("reason", originReasons[c.Origin]),
			zap.String("peer", r.RemoteAddr),
			zap.String("header", c.Header),
			zap.Stringer("credential", kind),
			zap.Int("forged_headers", forged),
		)
	}
}

// Warn takes a finding at load, or "" for none.
func (o *Observer) Warn(warning string, fields ...zap.Field) {
	if warning != "" {
		o.logger.Warn(warning, fields...)
	}
}

// Version logs that of the plugin.
func (o *Observer) Version(version string) {
	o.logger.Info("loading caddy-contember", zap.String("version", version))
}

// Layout logs the findings of the layout checks.
func (o *Observer) Layout(report lint.Report) {
	for _, warning := range report.Warnings {
		o.Warn(warning)
	}
	for _, note := range report.Notes {
		o.logger.Info(note)
	}
}

// ChainUnreadable does not log the header's text: in a wrong client_ip_header, it could
// be anything.
func (o *Observer) ChainUnreadable(peer, header string) {
	metrics.unreadableChains.Inc()
	o.unreadableChain.Do(func() {
		o.logger.Warn("a trusted peer sent an unreadable client address, so the peer is recorded as the client",
			zap.String("peer", peer), zap.String("header", header))
	})
}

// ProxyNotTrusted is for a private peer that names a client, and is not believed.
func (o *Observer) ProxyNotTrusted(peer, header string) {
	o.untrustedProxy.Do(func() {
		o.logger.Warn("a private peer that is not trusted names a client, so the peer is recorded instead; if it is your "+
			"load balancer, and not a NAT gateway, add it to trusted_proxies", zap.String("peer", peer), zap.String("header", header))
	})
}

// SocketNotTrusted is ProxyNotTrusted for a peer on a Unix socket, which has no address to list.
func (o *Observer) SocketNotTrusted(header string) {
	o.untrustedSocket.Do(func() {
		o.logger.Warn("a peer on a Unix socket names a client, but is not trusted, so no address is recorded; if only your proxy "+
			"can open that socket, add trusted_proxies_unix to the global option servers", zap.String("header", header))
	})
}

// HopNotTrusted is for an entry that is taken for the client, but looks like one more proxy.
func (o *Observer) HopNotTrusted(hop, header string) {
	o.untrustedHop.Do(func() {
		o.logger.Warn("an address that looks like a proxy's is recorded as the client, although the header names another before it. If it "+
			"is your proxy, all its users share that address: add it to the edge's trusted_proxies, or set trusted_hops to the number of "+
			"proxies. The server's own ranges cover such a hop only with trusted_proxies_strict. If it is a user's, nothing is wrong",
			zap.String("hop", hop), zap.String("header", header))
	})
}

// HeaderMissing is for a trusted peer that sends X-Forwarded-For in place of the header that is read.
func (o *Observer) HeaderMissing(peer, header string) {
	o.missingHeader.Do(func() {
		o.logger.Warn("a trusted peer sends X-Forwarded-For, but not the header that is read, so the peer is recorded as the client, and "+
			"any client could send that header itself. Have the proxy set it, or set client_ip_header X-Forwarded-For",
			zap.String("peer", peer), zap.String("header", header))
	})
}

// FirstHeaderMissing is for a trusted peer that sends only a later one of the server's client_ip_headers.
func (o *Observer) FirstHeaderMissing(peer, first, later string) {
	o.missingFirst.Do(func() {
		o.logger.Warn("a trusted peer sends "+later+", but not "+first+", which comes first in the server's client_ip_headers. So any "+
			"client could send that header itself, and choose its address. If your proxy sets "+later+", set client_ip_header "+later+
			", in contember_client if you have one", zap.String("peer", peer), zap.String("header", first))
	})
}

// ClientInWrongHeader is for a trusted peer that names the client in a header which is not read.
func (o *Observer) ClientInWrongHeader(peer, header string) {
	o.wrongHeader.Do(func() {
		o.logger.Warn("a trusted peer names the client only in X-Contember-Client-IP, which is not read, so the peer is recorded "+
			"instead. If it is nginx or another edge, let it add no key and send the header that is read: a plain reverse_proxy sends "+
			"X-Forwarded-For. If it is your backend, set client_ip_header X-Contember-Client-IP",
			zap.String("peer", peer), zap.String("header", header))
	})
}

// Unroutable is for a request that was refused for its path or its host.
func (*Observer) Unroutable() { metrics.unroutable.Inc() }

// TokensSealed counts the tokens of one reply.
func (*Observer) TokensSealed(count int) { metrics.tokensSealed.Add(float64(count)) }

// FlagAsked takes the engine's answer about a new session, or why there is none.
func (o *Observer) FlagAsked(flagged bool, err error) {
	switch {
	case err != nil:
		metrics.flagUnknown.Inc()
		o.flagUnknown.Do(func() {
			o.logger.Warn("could not learn whether a new session is flagged, so it is sealed as version 1; if it is, its audit "+
				"entries will name the client as the forwarder", zap.Error(err))
		})
	case flagged:
		metrics.flagConfirmed.Inc()
	default:
		metrics.flagAbsent.Inc()
	}
}

// KeyRejected is for the engine's 401 to the backend key.
func (o *Observer) KeyRejected() {
	metrics.keyRejections.Inc()
	o.keyRejected.Do(func() {
		o.logger.Warn("the engine rejected the backend key; check that api_key is enabled and belongs to this engine")
	})
}

// SignInWithClientToken is for a sign-in that the edge could neither seal nor flag.
func (o *Observer) SignInWithClientToken(r *http.Request) {
	o.unlistedToken.Do(func() {
		o.logger.Warn("a sign-in came with a token of its own, so its session is raw, and gets neither the flag nor the cookie; "+
			"if that is an app's login token, list it in public_tokens", zap.String("origin", header.Truncate(r.Header.Get("Origin"), 256)))
	})
}

// CookieRefused is for a sign-in that asked for the cookie from another origin.
func (o *Observer) CookieRefused(r *http.Request) {
	o.cookieRefused.Do(func() {
		o.logger.Warn("a sign-in asked for the session cookie from another origin, and got none. Serve the page from the API's "+
			"origin. If it is there, a proxy in front hides that: have it pass Host unchanged, with its port (in nginx: proxy_set_header "+
			"Host $host:$server_port, or with the browser's port if that is another; in a dev server: no changeOrigin), and send X-Forwarded-Proto if it ends TLS",
			zap.String("origin", header.Truncate(r.Header.Get("Origin"), 256)), zap.String("host", header.Truncate(r.Host, 256)),
			zap.String("sec_fetch_site", header.Truncate(r.Header.Get("Sec-Fetch-Site"), 256)))
	})
}

// HTTPSNotStated is for a proxy that ends TLS and does not say so.
func (o *Observer) HTTPSNotStated() {
	o.httpsNotStated.Do(func() {
		o.logger.Warn("a page came over HTTPS, but no trusted proxy said so, so the session cookie lacks the __Host- prefix that keeps " +
			"other hosts from setting it. Have the proxy that ends TLS send X-Forwarded-Proto: https, and list it in trusted_proxies; " +
			"users of the cookie then sign in once more")
	})
}

// ReplyBlocked is for a reply that was replaced by a 502.
func (o *Observer) ReplyBlocked(r *http.Request, reason error) {
	metrics.repliesBlocked.Inc()
	o.replyBlocked.Do(func() {
		o.logger.Warn("withheld a reply that could not be searched for tokens",
			zap.String("path", header.Truncate(r.URL.Path, 256)), zap.String("reason", reason.Error()))
	})
}

// TrustsAll is for a range that covers every address.
func (o *Observer) TrustsAll(option string, prefix netip.Prefix) {
	o.trustingAll.Do(func() {
		o.logger.Warn("a range trusts every address, so no client can be told from a proxy; list only your proxies, or if "+
			"their range is unknown and nothing can go around them, set trusted_hops", zap.String("option", option), zap.Stringer("range", prefix))
	})
}
