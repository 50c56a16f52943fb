package contember

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/client"
	"github.com/caddy-contember/caddy-contember/internal/credential"
	"github.com/caddy-contember/caddy-contember/internal/engine"
	"github.com/caddy-contember/caddy-contember/internal/session"
)

var errTooEarly = errors.New("TLS handshake not complete, the peer's address cannot be verified")

// ServeHTTP hands next a copy of r that is fit for the engine. Only the copy
// ever holds the backend key or an opened token; placeholders, access logs and
// error routes all read r.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	// This comes first so that it holds for the replies to errors too.
	if h.credentials != nil && asksForCookie(r) {
		session.MarkPrivate(w.Header())
	}
	// Caddy's own IP matchers answer the same, and the client retries after the handshake.
	if client.IsEarlyData(r) {
		return caddyhttp.Error(http.StatusTooEarly, errTooEarly)
	}
	if err := serverRefusal(r); err != nil && h.credentials != nil {
		return err
	}

	// 1. Resolve the client, and strip what it may have forged.
	state := h.resolver.State(r)
	h.describer.Describe(r, &state.Client)
	forged := h.headers.strip(r.Header, &state.Client)
	h.describer.ReadCountryPlaceholder(r, &state.Client)

	// 2. Refuse a path that the engine might not read as Caddy's guards did.
	if err := engine.CheckRouting(r.Host, originalURL(r), r.URL); err != nil {
		h.observer.Unroutable()
		engine.WriteError(w, r, http.StatusBadRequest, "The edge cannot route this request safely: "+err.Error())
		return nil
	}

	// 3. Inject what we know.
	outgoing, nested := copyForEngine(r, state)
	out, grant := session.Request{Request: &outgoing.request, Client: state}, &outgoing.grant
	h.site.Watch(r)
	h.headers.inject(out.Request, &state.Client)
	if grant.kind != credential.Unchosen { // an earlier handler has done the rest
		grant.restore(out.Header)
		return next.ServeHTTP(w, out.Request)
	}

	// 4. Choose the credential.
	if h.credentials != nil {
		*grant = h.credentials.authorize(out)
	}
	state.Credential = grant.kind.String()
	state.SetSession(grant.session())
	if !nested { // otherwise the earlier handler has counted it
		h.observer.Request(r, &state.Client, grant.kind, forged)
	}
	if grant.replaced {
		h.observer.TokenReplaced(&state.Client)
	}
	if grant.rejected {
		h.observer.TokenRejected()
		h.credentials.reject(w, out, grant.kind)
		return nil
	}
	h.headers.setForwarding(out.Request, &state.Client, grant.flagged)

	// 5. Seal the tokens in the reply, or keep it out of caches.
	if h.session != nil {
		outgoing.reply = h.session.NewReply(w, out, grant.kind)
	}
	if outgoing.reply == nil {
		return next.ServeHTTP(w, out.Request)
	}
	outgoing.putBack(outgoing.reply.Prepare())
	return outgoing.reply.Serve(next)
}

// serverRefusal returns the error of a request that got into an error route without passing any
// of the site's guards. Any client can cause one: with an empty or invalid Host, an overlong
// method, or, to dodge a client certificate, a Host that differs from the TLS name.
func serverRefusal(r *http.Request) error {
	err, _ := r.Context().Value(caddyhttp.ErrorCtxKey).(caddyhttp.HandlerError)
	isMalformed := err.StatusCode == http.StatusBadRequest || err.StatusCode == http.StatusMethodNotAllowed
	isFromServer := err.ID == "" // a handler's errors have one
	if isMalformed && isFromServer || err.StatusCode == http.StatusMisdirectedRequest {
		return err
	}
	return nil
}

// originalURL returns the URL of r as it was before any rewrite.
func originalURL(r *http.Request) *url.URL {
	original, _ := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	return cmp.Or(original.URL, r.URL)
}
