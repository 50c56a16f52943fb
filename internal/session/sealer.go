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

// sealReply returns the body to send in place of body, and makes the headers of
// w fit it. ask returns those of some tokens whose sessions are flagged.
func (m *Middleware) sealReply(w http.ResponseWriter, r Request, body []byte, ask func([]seal.Token) []seal.Token) ([]byte, error) {
	if len(body) == 0 {
		return nil, nil
	}
	headers := w.Header()
	body, err := decodeBody(headers, body)
	if err != nil {
		return nil, err
	}

	var inCookie seal.Token
	var setCookie bool
	if path := header.First(r.Header["X-Contember-Token-Path"]); path != "" && m.Cookie.enabled {
		inCookie, setCookie = tokenAt(body, path)
		setCookie = setCookie && m.Cookie.maySet(r)
	}
	var tokens, flagged []seal.Token
	sealToken := func(dst []byte, token seal.Token) []byte {
		if slices.Contains(flagged, token) {
			return m.Keyring.AppendFlagged(dst, token)
		}
		return m.Keyring.AppendSealed(dst, token)
	}
	replace := func(dst []byte, token seal.Token) []byte {
		if len(tokens) <= maxQuestions && !slices.Contains(tokens, token) {
			tokens = append(tokens, token)
		}
		if setCookie && token == inCookie {
			return append(dst, Placeholder...)
		}
		return sealToken(dst, token)
	}
	sealed, count, err := seal.ReplaceTokens(body, replace)
	if flagged = ask(tokens); flagged != nil {
		sealed, count, err = seal.ReplaceTokens(body, replace)
	}
	if err != nil {
		// Without a type, only a body that starts like JSON is taken for it.
		if header.First(headers["Content-Type"]) != "" || bytes.IndexAny(bytes.TrimSpace(body), `{["`) == 0 {
			return nil, errPartial
		}
		sealed = body
	}

	if setCookie {
		m.Cookie.set(w, r, string(sealToken(nil, inCookie)), cookieMaxAge)
	}
	if count > 0 {
		if setCookie {
			tokens = []seal.Token{inCookie}
		}
		r.Client.SetSession(sessionAmong(tokens, body))
		m.Observer.TokensSealed(count)
		headers["Cache-Control"] = []string{"no-store"}
		dropValidators(headers)
	}
	headers["Content-Length"] = []string{strconv.Itoa(len(sealed))}
	return sealed, nil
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
