package contember

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/engine"
	"github.com/caddy-contember/caddy-contember/internal/session"
)

// passage is what one handler tells another that follows it in the same route.
// The second sees a request that the first has rewritten, and could find neither
// the client nor the client's credential in it.
//
// It is the context of the forwarded request, and holds that request, so that one
// allocation serves all three.
type passage struct {
	context.Context
	out http.Request

	client client
	grant
	authorization []string
}

type passageKey struct{}

func (p *passage) Value(key any) any {
	if key == (passageKey{}) {
		return p
	}
	return p.Context.Value(key)
}

var errTooEarly = errors.New("TLS handshake not complete, the peer's address cannot be verified")

// ServeHTTP hands next a copy of r that is fit for the engine. Only the copy
// ever holds the backend key or an opened token; placeholders, access logs and
// error routes all read r.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	// The source address of QUIC 0-RTT data can be spoofed. Caddy's own IP
	// matchers answer the same, and the client retries after the handshake.
	if r.TLS != nil && !r.TLS.HandshakeComplete {
		return caddyhttp.Error(http.StatusTooEarly, errTooEarly)
	}

	// 1. Resolve the client.
	this := &passage{Context: r.Context()}
	earlier, repeated := r.Context().Value(passageKey{}).(*passage)
	if repeated {
		this.client, this.grant, this.authorization = earlier.client, earlier.grant, earlier.authorization
	} else {
		this.client = h.identifier.identify(r)
		this.client.publish(r)
	}
	h.identifier.readStatedHeaders(r, &this.client)

	// 2. Strip what the client may have forged.
	forged := h.headers.strip(r.Header, &this.client)
	h.identifier.readCountryPlaceholder(r, &this.client)

	// A guard in Caddy protects nothing if the engine reads the path another way.
	if err := engine.CheckRouting(r.Host, originalURL(r), r.URL); err != nil {
		h.observer.unroutable()
		engine.WriteError(w, r, http.StatusBadRequest, "The edge cannot route this request safely: "+err.Error())
		return nil
	}

	// 3. Inject what we know.
	this.out = *r.WithContext(this)
	out := &this.out
	out.Header = maps.Clone(r.Header)
	h.headers.inject(out, &this.client)
	if this.credential != credentialUntouched {
		// The earlier handler has done the rest, but a handle_response route on the
		// way to this second engine has dropped the credential.
		if out.Header[headerAuthorization] == nil && this.authorization != nil {
			out.Header[headerAuthorization] = this.authorization
		}
		return next.ServeHTTP(w, out)
	}

	// 4. Choose the credential.
	request := session.Request{Request: out, Client: &this.client}
	if h.credentials != nil {
		this.grant = h.credentials.authorize(request)
		this.authorization = out.Header[headerAuthorization]
	}
	if !repeated {
		h.observer.request(r, this, forged)
	}
	if this.rejected {
		h.observer.tokenRejected()
		h.credentials.reject(w, request, this.credential)
		return nil
	}
	h.headers.setForwarding(out, &this.client, this.flagged)

	// 5. Seal the tokens in the reply.
	switch this.credential {
	case credentialBackendKey:
		return h.guard.ServeBackendKey(w, request, next)
	case credentialCookie:
		return h.guard.ServeCookie(w, request, next, this.sealed)
	default:
		return next.ServeHTTP(w, out)
	}
}

// originalURL returns the URL of r as it was before any rewrite.
func originalURL(r *http.Request) *url.URL {
	original, _ := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	return cmp.Or(original.URL, r.URL)
}
