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
	"net/url"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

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

// routeGroupsKey finds the groups of routes, such as handle blocks, that a request
// has been through. Caddy does not export it.
const routeGroupsKey caddy.CtxKey = "route_group"

// way is what the next handlers change in a request, as it was before them. With
// it, a second request takes the same turns.
type way struct {
	path, rawPath string
	groups        map[string]struct{}
}

func noteWay(r Request) *way {
	w := &way{path: r.URL.Path, rawPath: r.URL.RawPath}
	if groups, _ := r.Context().Value(routeGroupsKey).(map[string]struct{}); len(groups) > 0 {
		w.groups = maps.Clone(groups)
	}
	return w
}

// flagged returns those of tokens whose sessions the engine says are flagged.
//
// Nothing in the client's request may count: if we took an unflagged session for a
// flagged one, its holder would be recorded as the edge. For the same reason, any
// doubt means no.
func (w *way) flagged(r Request, next caddyhttp.Handler, tokens []seal.Token, observer Observer) (flagged []seal.Token) {
	if w == nil || len(tokens) == 0 {
		return nil
	}
	if len(tokens) > maxQuestions {
		observer.FlagAsked(false, errTooManyTokens)
		return nil
	}
	// A deadline would count against the upstream's passive health. This does not.
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer time.AfterFunc(questionTime, cancel).Stop()

	for _, token := range tokens {
		yes, doubt := ask(next, w.request(ctx, r, token))
		if observer.FlagAsked(yes, doubt); yes {
			flagged = append(flagged, token)
		}
	}
	return flagged
}

// request returns the question about token. It has the client's headers, since the
// engine records it as a use of the session, but none of its body or query string.
func (w *way) request(ctx context.Context, r Request, token seal.Token) *http.Request {
	// Handlers write to all of these, and the access log reads the client's.
	replacer := caddy.NewEmptyReplacer()
	replacer.Map(r.replacer().Get)
	vars, _ := ctx.Value(caddyhttp.VarsCtxKey).(map[string]any)
	groups := make(map[string]struct{})
	maps.Copy(groups, w.groups)
	ctx = context.WithValue(ctx, caddy.ReplacerCtxKey, replacer)
	ctx = context.WithValue(ctx, caddyhttp.VarsCtxKey, maps.Clone(vars))
	ctx = context.WithValue(ctx, caddyhttp.ExtraLogFieldsCtxKey, new(caddyhttp.ExtraLogFields))
	ctx = context.WithValue(ctx, routeGroupsKey, groups)

	out := r.Clone(ctx)
	out.Method, out.URL = http.MethodPost, &url.URL{Path: w.path, RawPath: w.rawPath}
	out.RequestURI = out.URL.RequestURI()
	out.Body, out.ContentLength, out.TransferEncoding = io.NopCloser(strings.NewReader(question)), int64(len(question)), nil
	maps.DeleteFunc(out.Header, func(name string, _ []string) bool {
		return strings.HasPrefix(name, "Content-") || strings.HasPrefix(name, "If-") || name == "Expect" || name == "Upgrade"
	})
	out.Header["Content-Type"] = []string{"application/json"}
	out.Header["Authorization"] = []string{"Bearer " + hex.EncodeToString(token[:])}
	r.Client.SpeakFor(out)
	return out
}

// ask sends one question. No error holds anything of the answer.
func ask(next caddyhttp.Handler, r *http.Request) (flagged bool, doubt error) {
	defer func() {
		if isAbort(recover()) {
			flagged, doubt = false, errPartial
		}
	}()
	reply := &answer{header: make(http.Header)}
	if err := next.ServeHTTP(reply, r); err != nil {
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
