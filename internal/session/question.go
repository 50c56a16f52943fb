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
	"strconv"
	"strings"
	"time"

	"github.com/caddy-contember/caddy-contember/internal/proxies"
	"github.com/caddy-contember/caddy-contember/internal/seal"
)

const (
	// question asks whether the caller's own session has the flag.
	question = `{"query":"{ me { sessions { isCurrent trustForwardedClientInfo } } }"}`

	maxQuestions = 4               // a reply with more tokens is no sign-in
	questionTime = 2 * time.Second // for all of a reply's questions
)

var (
	errTooManyTokens = errors.New("the reply has too many tokens")
	errNoAnswer      = errors.New("the reply names no current session")
)

// flaggedSessions returns those of tokens whose sessions the engine says are flagged. r
// is the request whose reply has them, and entryPath its path when it left the edge.
//
// Nothing in the client's request may count as a yes: if we took an unflagged session for
// a flagged one, its holder would be recorded as the edge. For the same reason, any doubt
// means no.
func (g *Guard) flaggedSessions(r Request, entryPath string, tokens []seal.Token) (flagged []seal.Token) {
	upstream, err := g.Proxies.Answered(r.Request, r.URL.Path != entryPath)
	if len(tokens) > maxQuestions {
		err = errTooManyTokens
	}
	if err != nil {
		g.Observer.FlagAsked(false, err)
		return nil
	}
	ctx, cancel := context.WithTimeout(r.Context(), questionTime)
	defer cancel()

	for _, token := range tokens {
		yes, doubt := ask(upstream, newQuestion(ctx, r, token))
		if g.Observer.FlagAsked(yes, doubt); yes {
			flagged = append(flagged, token)
		}
	}
	return flagged
}

// newQuestion returns the question about token. It has the client's headers, since the
// engine records it as a use of the session, but none that describe a body or would
// change the form of the answer.
func newQuestion(ctx context.Context, r Request, token seal.Token) *http.Request {
	out := r.Clone(ctx)
	out.Method = http.MethodPost
	out.Body, out.ContentLength, out.TransferEncoding = io.NopCloser(strings.NewReader(question)), int64(len(question)), nil
	maps.DeleteFunc(out.Header, func(name string, _ []string) bool {
		return strings.HasPrefix(name, "Content-") || strings.HasPrefix(name, "If-") || name == "Expect" || name == "Upgrade"
	})
	out.Header["Content-Type"] = []string{"application/json"}
	out.Header["Content-Length"] = []string{strconv.Itoa(len(question))}
	out.Header["Authorization"] = []string{"Bearer " + hex.EncodeToString(token[:])}
	r.Client.SpeakFor(out)
	return out
}

// ask sends one question. No error holds anything of the answer.
func ask(upstream *proxies.Upstream, r *http.Request) (flagged bool, doubt error) {
	defer func() {
		if isAbort(recover()) {
			flagged, doubt = false, errPartial
		}
	}()
	reply := &answer{header: make(http.Header)}
	if err := upstream.Send(reply, r); err != nil {
		return false, err
	}
	if reply.status != http.StatusOK {
		return false, fmt.Errorf("the status is %d", reply.status)
	}
	body, err := decodeBody(reply.header, reply.body)
	if err != nil {
		return false, err
	}
	return readAnswer(body)
}

func readAnswer(body []byte) (flagged bool, doubt error) {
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

// answer collects the reply to a question. It has no way to the client.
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
