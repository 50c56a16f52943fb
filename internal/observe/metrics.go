package observe

import (
	"errors"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/caddy-contember/caddy-contember/internal/chain"
	"github.com/caddy-contember/caddy-contember/internal/credential"
)

// metrics belong to the process. Caddy makes a new registry for each config, and
// every handler adds these same counters to it, so they count on across reloads.
var metrics = newCounters()

// counters has each series looked up in advance. No label value comes from a request.
type counters struct {
	all []prometheus.Collector

	requests         [credential.NumKinds][chain.NumOrigins]prometheus.Counter
	forgedHeaders    prometheus.Counter
	unreadableChains prometheus.Counter
	unroutable       prometheus.Counter
	tokensSealed     prometheus.Counter
	tokensRejected   prometheus.Counter
	tokensReplaced   prometheus.Counter
	keyRejections    prometheus.Counter
	repliesBlocked   prometheus.Counter

	flagConfirmed, flagAbsent, flagUnknown prometheus.Counter
}

func newCounters() *counters {
	c := new(counters)
	family := func(name, help string, labels ...string) *prometheus.CounterVec {
		vec := prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: "caddy", Subsystem: "contember", Name: name, Help: help}, labels)
		c.all = append(c.all, vec)
		return vec
	}
	counter := func(name, help string) prometheus.Counter { return family(name, help).WithLabelValues() }

	requests := family("requests_total", "Requests by credential and by where the client's address came from.", "credential", "source")
	for kind := range credential.NumKinds {
		for origin, source := range chain.OriginNames {
			c.requests[kind][origin] = requests.WithLabelValues(kind.String(), source)
		}
	}
	c.forgedHeaders = counter("forged_headers_total", "Client headers that only the edge may set, stripped from requests.")
	c.unreadableChains = counter("unreadable_chains_total", "Requests in which a trusted peer stated something that is no address.")
	c.unroutable = counter("unroutable_requests_total", "Requests refused because Caddy and the engine could route them differently.")
	c.tokensSealed = counter("tokens_sealed_total", "Tokens sealed in replies.")
	c.tokensRejected = counter("tokens_rejected_total", "Sealed tokens and cookies that did not open.")
	c.tokensReplaced = counter("client_tokens_replaced_total", "Clients' own tokens that were replaced with the backend key.")
	c.keyRejections = counter("backend_key_rejections_total", "Requests with the backend key that the engine answered with 401.")
	c.repliesBlocked = counter("replies_blocked_total", "Replies replaced by a 502 because they could not be searched for tokens.")
	answers := family("flag_questions_total", "What the engine said of the flag of each session that was sealed.", "answer")
	c.flagConfirmed, c.flagAbsent, c.flagUnknown = answers.WithLabelValues("flagged"), answers.WithLabelValues("unflagged"), answers.WithLabelValues("unknown")
	return c
}

// RegisterMetrics adds the counters to a config's registry, which may have them already.
func RegisterMetrics(registry *prometheus.Registry) error {
	if registry == nil {
		return nil
	}
	for _, collector := range metrics.all {
		err := registry.Register(collector)
		if _, twice := errors.AsType[prometheus.AlreadyRegisteredError](err); err != nil && !twice {
			return fmt.Errorf("registering metrics: %w", err)
		}
	}
	return nil
}
