package tenant

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
)

// unexpectedReply is a reply that no Tenant API would give.
type unexpectedReply struct {
	url      string
	status   int
	location string
	isEmpty  bool
}

func (e *unexpectedReply) Error() string {
	if e.status/100 == 3 {
		return fmt.Sprintf("%s redirects to %q, and redirects are not followed", e.url, e.location)
	}
	return fmt.Sprintf("%s answers HTTP %d, and not as a Tenant API does", e.url, e.status)
}

// internalError is all that the engine says of a fault of its own, with the status 200 or 500.
const internalError = "Internal server error"

// serverError is an error in the engine's format that is no fault of the caller's.
type serverError struct {
	url     string
	status  int
	message string
}

func (e *serverError) Error() string {
	return fmt.Sprintf("%s answers %q (HTTP %d)", e.url, e.message, e.status)
}

// IsRefused reports whether an error of Call is a server's lasting no to that request, which has then had no effect.
func IsRefused(err error) bool {
	reply, isOther := errors.AsType[*unexpectedReply](err)
	isRefusedByOther := isOther && reply.status/100 == 4 && reply.status != http.StatusRequestTimeout && reply.status != http.StatusTooManyRequests
	return isRefusedByOther || is[*Refusal](err)
}

// MayStillRun reports whether the engine may be at work on a call that has failed. Neither a timeout nor
// a gateway's error stops it, so only a refusal or an error of its own shows that it has finished.
func MayStillRun(err error) bool { return !isEnginesFailure(err) && !IsRefused(err) }

// isEnginesFailure tells an error of the engine's own from one that a gateway has written in its format.
func isEnginesFailure(err error) bool {
	failure, ok := errors.AsType[*serverError](err)
	return ok && failure.status <= http.StatusInternalServerError
}

// RemedyOr is Remedy for any error of Call. It returns ifRefused for a Refusal.
func (api *API) RemedyOr(ifRefused string, err error) string {
	if is[*Refusal](err) {
		return ifRefused
	}
	return api.Remedy(err)
}

// Remedy says what to do about an error of Call that is no Refusal.
func (api *API) Remedy(err error) string {
	reply, _ := errors.AsType[*unexpectedReply](err)
	timeout, _ := errors.AsType[net.Error](err)
	dial, _ := errors.AsType[*net.OpError](err)
	var remedy string
	switch {
	case is[x509.UnknownAuthorityError](err):
		remedy = "This machine does not trust the certificate's issuer. For Caddy's local CA, run 'caddy trust'; for another, name its root in SSL_CERT_FILE."
	case is[*tls.CertificateVerificationError](err):
		remedy = "The certificate has expired or is for another name. Give FLAG the name that is on it, or renew it."
	case errors.Is(err, http.ErrSchemeMismatch):
		remedy = "That port has no TLS. Start FLAG with http://."
	case dial != nil && dial.Op == "remote error":
		remedy = "The server has no certificate for this name, or wants one from the client. Give FLAG the site's own host name."
	case is[*net.DNSError](err):
		remedy = "The host name in FLAG does not resolve here. Correct it, or run this inside that network."
	case timeout != nil && timeout.Timeout():
		remedy = "Nothing answered in time. Look for a firewall on the way to FLAG, or raise --timeout."
	case dial != nil && dial.Op == "dial":
		remedy = "Nothing accepts connections there. Start the server, or correct the host and port in FLAG."
	case isEnginesFailure(err):
		remedy = "The engine itself has failed, often because of its database. Its log has the cause."
	case is[*serverError](err), reply != nil && reply.status >= http.StatusInternalServerError:
		remedy = "The server at FLAG is up, but the engine behind it is down or out of its reach. See its log, and its upstream's address."
	case reply == nil:
		remedy = "The connection broke. See the log of the server at FLAG."
	case reply.status/100 == 3:
		remedy = "Give FLAG the URL that it redirects to."
	case reply.status == http.StatusUnauthorized || reply.status == http.StatusForbidden:
		remedy = "A guard in front of the API refuses this machine. Run this from where it lets clients in."
	case reply.status == http.StatusOK && reply.isEmpty:
		remedy = "Caddy sends such an empty 200 if no site has the request's Host: have any proxy in front pass Host on, and give FLAG the site's name. " +
			"It does the same for a path that the site lacks: add any path prefix to FLAG."
	default:
		remedy = "The API is not at this path or host name. Add its path prefix to FLAG, such as /_api."
	}
	return strings.ReplaceAll(remedy, "FLAG", api.flag)
}

func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}
