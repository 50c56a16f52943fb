package session

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddy-contember/caddy-contember/internal/header"
	"github.com/caddy-contember/caddy-contember/internal/seal"
)

// maxReply is the most that the edge holds of one reply, before and after gzip.
const maxReply = 4 << 20

// The reasons why a reply cannot be searched for tokens. Clients read these, so they hold
// nothing from the reply.
var (
	errTooLarge = errors.New("it is larger than 4 MiB")
	errEncoding = errors.New("its Content-Encoding cannot be read")
	errPartial  = errors.New("it is partial, cut short or not valid JSON")
)

// sealReply returns the body to send in place of the one that was held back, and makes the
// headers fit it. sources are the replies that it may have come from.
func (rw *Reply) sealReply(sources []upstreamReply) ([]byte, error) {
	if len(rw.body) == 0 {
		return nil, nil
	}
	headers := rw.w.Header()
	// An edit can hide the encoding, and then the body's start says nothing.
	hidesEncoding := rw.isEncoded() && isIdentity(header.First(headers["Content-Encoding"]))
	body, err := decodeBody(headers, rw.body)
	if err != nil {
		return nil, err
	}
	var matches []seal.Match
	isBlank := len(bytes.TrimSpace(body)) == 0
	mayBeJSON := !isBlank && typeOfStart(body) != bodyOther
	if rw.bodyType == bodyJSON || hidesEncoding || mayBeJSON {
		if matches, err = seal.FindTokens(body); err != nil {
			return nil, errPartial
		}
	}
	if len(matches) > 0 {
		body = rw.sealTokens(body, matches, sources)
		headers["Cache-Control"] = []string{"no-store"}
		dropValidators(headers)
	}
	headers["Content-Length"] = []string{strconv.Itoa(len(body))}
	return body, nil
}

// sealTokens returns body with none of its tokens left raw.
func (rw *Reply) sealTokens(body []byte, matches []seal.Match, sources []upstreamReply) []byte {
	m, r := rw.middleware, rw.request

	// 1. Ask the engine which sessions are flagged.
	tokens := possibleSessions(matches)
	var flagged []seal.Token
	if m.AskFlag && tokens != nil && (rw.recording == nil || rw.recording.MayAskForFlag()) {
		flagged = m.flaggedSessions(r, sources, tokens)
	}

	// 2. Seal each token, but leave the page no copy of the one for the cookie.
	forCookie, setCookie := m.Cookie.wanted(r, rw.maySetCookie, body)
	sealed := seal.ReplaceTokens(body, matches, func(dst []byte, token seal.Token) []byte {
		if setCookie && token == forCookie {
			return append(dst, Placeholder...)
		}
		return m.appendSealed(dst, token, flagged)
	})
	m.Observer.TokensSealed(len(matches))

	// 3. Set the cookie, and name the session for the log.
	if setCookie {
		m.Cookie.set(rw.w, r, string(m.appendSealed(nil, forCookie, flagged)), cookieMaxAge)
		tokens = []seal.Token{forCookie}
	}
	r.Client.SetSession(sessionAmong(tokens, body))
	return sealed
}

// possibleSessions returns the distinct tokens that the engine may have minted. It stops at one
// more than a sign-in can have.
func possibleSessions(matches []seal.Match) (tokens []seal.Token) {
	for _, match := range matches {
		if !match.Echoed && len(tokens) <= maxSessions && !slices.Contains(tokens, match.Token) {
			tokens = append(tokens, match.Token)
		}
	}
	return tokens
}

func (m *Middleware) appendSealed(dst []byte, token seal.Token, flagged []seal.Token) []byte {
	if slices.Contains(flagged, token) {
		return m.Keyring.AppendFlagged(dst, token)
	}
	return m.Keyring.AppendSealed(dst, token)
}

// sessionAmong returns the one of a reply's tokens that is the new session, or "" if that
// cannot be told. The others may be an identity provider's values.
func sessionAmong(tokens []seal.Token, body []byte) string {
	for _, token := range tokens {
		if text := hex.EncodeToString(token[:]); len(tokens) == 1 || bytes.Contains(body, []byte(`"token":"`+text)) {
			return text
		}
	}
	return ""
}

// decodeBody undoes gzip, which an upstream may use although it was not asked to.
func decodeBody(headers http.Header, body []byte) ([]byte, error) {
	switch strings.ToLower(strings.Join(headers["Content-Encoding"], ",")) {
	case "", "identity":
		return body, nil
	case "gzip", "x-gzip":
	default:
		return nil, errEncoding
	}
	reader, err := gzip.NewReader(bytes.NewReader(body))
	if err != nil {
		return nil, errEncoding
	}
	if body, err = io.ReadAll(io.LimitReader(reader, maxReply+1)); err != nil {
		return nil, errPartial
	}
	if len(body) > maxReply {
		return nil, errTooLarge
	}
	delete(headers, "Content-Encoding")
	dropValidators(headers)
	return body, nil
}

// dropValidators removes the ETag and the digests, which are wrong once the body has changed.
func dropValidators(headers http.Header) {
	for _, name := range []string{"Etag", "Content-Digest", "Repr-Digest", "Digest", "Content-Md5"} {
		delete(headers, name)
	}
}

// tokenAt returns the token in a JSON document at a path such as
// "data.mutation.result.token". A number in the path indexes an array.
func tokenAt(doc []byte, path string) (seal.Token, bool) {
	var value any
	if json.Unmarshal(doc, &value) != nil {
		return seal.Token{}, false
	}
	for step := range strings.SplitSeq(path, ".") {
		switch parent := value.(type) {
		case map[string]any:
			value = parent[step]
		case []any:
			i, err := strconv.Atoi(step)
			if err != nil || i < 0 || i >= len(parent) {
				return seal.Token{}, false
			}
			value = parent[i]
		default:
			return seal.Token{}, false
		}
	}
	text, _ := value.(string)
	return seal.ParseToken([]byte(text))
}
