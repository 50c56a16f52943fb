package contember

import (
	"net/http"
	"net/netip"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-contember/caddy-contember/internal/chain"
)

// warnings limits the log lines that requests can cause to one of a kind per
// minute and handler. The counters have the true numbers.
type warnings struct {
	unreadableChain, keyRejected, replyBlocked, trustingAll *rate.Sometimes
}

func newWarnings() warnings {
	limit := func() *rate.Sometimes { return &rate.Sometimes{Interval: time.Minute} }
	return warnings{limit(), limit(), limit(), limit()}
}

var originReasons = [chain.NumOrigins]string{
	chain.FromUntrustedPeer:   "the peer is not a trusted proxy, so it is the client",
	chain.FromHeader:          "the peer is trusted, and this is the rightmost untrusted address in the header",
	chain.FromTrustedPeer:     "the peer is trusted, but the header is missing or has only trusted addresses",
	chain.FromUnreadableChain: "the peer is trusted, but the header has an entry that is no address",
}

// observeRequest counts and logs what steps 1 to 4 found. The header's text is
// not logged: in a wrong client_ip_header, it could be anything.
func (h *Handler) observeRequest(r *http.Request, p *passage, forged int) {
	metrics.requests[p.credential][p.client.origin].Inc()
	if forged > 0 {
		metrics.forgedHeaders.Add(float64(forged))
	}
	if p.client.origin == chain.FromUnreadableChain {
		metrics.unreadableChains.Inc()
		h.warnings.unreadableChain.Do(func() {
			h.logger.Warn("a trusted peer sent an unreadable client address, so the peer is recorded as the client",
				zap.String("peer", r.RemoteAddr), zap.String("header", h.chainHeader))
		})
	}
	if entry := h.logger.Check(zap.DebugLevel, "resolved client"); entry != nil {
		entry.Write(
			zap.String("client_ip", p.client.ip),
			zap.String("source", chain.OriginNames[p.client.origin]),
			zap.String("reason", originReasons[p.client.origin]),
			zap.String("peer", r.RemoteAddr),
			zap.String("header", h.chainHeader),
			zap.String("credential", credentialNames[p.credential]),
			zap.Int("forged_headers", forged),
		)
	}
}

func (h *Handler) observeKeyRejected() {
	metrics.keyRejections.Inc()
	h.warnings.keyRejected.Do(func() {
		h.logger.Warn("the engine rejected the backend key; check that api_key is enabled and belongs to this engine")
	})
}

func (h *Handler) observeBlockedReply(r *http.Request, reason error) {
	metrics.repliesBlocked.Inc()
	h.warnings.replyBlocked.Do(func() {
		h.logger.Warn("withheld a reply that could not be searched for tokens",
			zap.String("path", truncate(r.URL.Path, 256)), zap.String("reason", reason.Error()))
	})
}

func (h *Handler) warnIfTrustingAll(option string, ranges []netip.Prefix) {
	for _, prefix := range ranges {
		if chain.UnmapPrefix(prefix).Bits() == 0 {
			h.warnings.trustingAll.Do(func() {
				h.logger.Warn("a range trusts every address, so no client can be told from a proxy; list only your proxies",
					zap.String("option", option), zap.Stringer("range", prefix))
			})
		}
	}
}

type guardObserver struct{ h *Handler }

func (guardObserver) TokensSealed(count int) { metrics.tokensSealed.Add(float64(count)) }
func (o guardObserver) KeyRejected()         { o.h.observeKeyRejected() }
func (o guardObserver) ReplyBlocked(r *http.Request, reason error) {
	o.h.observeBlockedReply(r, reason)
}
