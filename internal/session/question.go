package session

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-contember/caddy-contember/internal/proxies"
	"github.com/caddy-contember/caddy-contember/internal/seal"
)

const (
	// question is the query by which the edge learns whether a new session has the flag.
	// It is sent with that session's token, before the token is sealed.
	question = `{"query":"{ me { sessions { isCurrent trustForwardedClientInfo } } }"}`

	maxSessions  = 4  // a reply with more tokens is no sign-in
	maxQuestions = 16 // for one reply, which anybody can cause

	questionTime = 2 * time.Second                     // for all of a reply's questions
	lastQuestion = questionTime - 100*time.Millisecond // leaves time for its answer

	firstPause   = 10 * time.Millisecond
	longestPause = 200 * time.Millisecond
)

var (
	errTooManyTokens = errors.New("the reply has too many tokens")
	errRefused       = errors.New("the engine does not know the token: a read replica lags by 2 seconds, or it is no session")
	errNoTime        = errors.New("the engine did not answer in 2 seconds, or the client left")
	errNoAnswer      = errors.New("the reply names no current session")
)

// flaggedSessions returns those of tokens whose sessions the engine says are flagged. r
// is the request whose reply has them, and sources are where that may have come from.
//
// Nothing in the client's request may count as a yes: if we took an unflagged session for
// a flagged one, its holder would be recorded as the edge. For the same reason, any error
// means no.
func (m *Middleware) flaggedSessions(r Request, sources []upstreamReply, tokens []seal.Token) (flagged []seal.Token) {
	upstream, err := soleUpstream(sources)
	if len(tokens) > maxSessions {
		err = errTooManyTokens
	}
	if err != nil {
		m.Observer.FlagAsked(false, err)
		return nil
	}
	ctx, cancel := context.WithTimeout(r.Context(), questionTime)
	defer cancel()

	// An engine that reads from a replica refuses a new session until the replica has it.
	// A string that is no token is refused for good, so it must not hold up the others.
	start := time.Now()
	questionsLeft := maxQuestions
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		var refused []seal.Token
		for _, token := range tokens {
			yes, err := ask(upstream, newQuestion(ctx, r, token))
			if errors.Is(err, errRefused) {
				refused = append(refused, token)
			} else if m.Observer.FlagAsked(yes, err); yes {
				flagged = append(flagged, token)
			}
		}
		if refused == nil {
			return flagged
		}
		questionsLeft -= len(tokens)
		tokens = refused
		rounds := questionsLeft / len(tokens)
		timeLeft := lastQuestion - time.Since(start)
		isExhausted := rounds == 0 || timeLeft <= 0
		// With few rounds left, the pauses grow so that the last round is still at the end.
		if isExhausted || !sleep(ctx, min(max(pause, timeLeft>>(rounds-1)), timeLeft)) {
			m.Observer.FlagAsked(false, errRefused) // once, or a single reply could raise an alert
			return flagged
		}
	}
}

// soleUpstream fails for several sources, since no other than the engine may get its token.
func soleUpstream(sources []upstreamReply) (*proxies.Upstream, error) {
	if len(sources) != 1 {
		return nil, proxies.ErrNoProxy
	}
	return sources[0].Upstream(sources[0].address)
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, duration time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(duration):
		return true
	}
}

// newQuestion returns the question about token. It has the client's headers, since the
// engine records it as a use of the session.
func newQuestion(ctx context.Context, r Request, token seal.Token) *http.Request {
	out := r.Clone(ctx)
	out.Method = http.MethodPost
	out.Body, out.ContentLength, out.TransferEncoding = io.NopCloser(strings.NewReader(question)), int64(len(question)), nil
	out.Header["Authorization"] = []string{"Bearer " + hex.EncodeToString(token[:])}
	r.Client.SetForwardedHeaders(out)
	return out
}

// askForPlainJSON replaces the headers of a question that describe its body or choose the form of
// its answer. It has the last word, since a header_up may pass on any header of the client's.
func askForPlainJSON(headers http.Header) {
	maps.DeleteFunc(headers, func(name string, _ []string) bool {
		return strings.HasPrefix(name, "Content-") || strings.HasPrefix(name, "If-") ||
			slices.Contains([]string{"Range", "Expect", "Connection", "Upgrade", "X-Contember-Force-Ok"}, name)
	})
	headers["Content-Type"] = []string{"application/json"}
	headers["Accept"] = []string{"application/json"}
	headers["Accept-Encoding"] = []string{"identity"} // the engine compresses a list of 20 sessions
}

// ask sends one question. No error holds anything of the answer.
func ask(upstream *proxies.Upstream, r *http.Request) (flagged bool, err error) {
	defer func() {
		if isAbort(recover()) {
			flagged, err = false, errPartial
		}
	}()
	reply := &answer{header: make(http.Header)}
	switch err := upstream.Send(reply, r, askForPlainJSON); {
	case r.Context().Err() != nil:
		return false, errNoTime
	case err != nil:
		return false, err
	case reply.status == http.StatusUnauthorized:
		return false, errRefused
	case reply.status != http.StatusOK:
		return false, fmt.Errorf("the status is %d", reply.status)
	}
	body, err := decodeBody(reply.header, reply.body)
	if err != nil {
		return false, err
	}
	return readAnswer(body)
}

func readAnswer(body []byte) (flagged bool, err error) {
	var reply struct {
		Errors []any
		Data   struct {
			Me struct {
				Sessions []struct{ IsCurrent, TrustForwardedClientInfo bool }
			}
		}
	}
	if json.Unmarshal(body, &reply) != nil || len(reply.Errors) > 0 {
		return false, errNoAnswer
	}
	var current int
	for _, session := range reply.Data.Me.Sessions {
		if session.IsCurrent {
			current, flagged = current+1, session.TrustForwardedClientInfo
		}
	}
	if current != 1 {
		return false, errNoAnswer
	}
	return flagged, nil
}

// answer is the ResponseWriter for a question. It keeps the reply in memory, so that
// none of it reaches the client.
type answer struct {
	header http.Header
	status int
	body   []byte
}

func (a *answer) Header() http.Header { return a.header }

func (a *answer) WriteHeader(status int) {
	if a.status < http.StatusOK {
		a.status = status
	}
}

func (a *answer) Write(p []byte) (int, error) {
	a.WriteHeader(http.StatusOK)
	if len(a.body)+len(p) > maxReply {
		return 0, errTooLarge
	}
	a.body = append(a.body, p...)
	return len(p), nil
}
