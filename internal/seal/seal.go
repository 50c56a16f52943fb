// Package seal turns Contember tokens into tokens that only an edge can open.
//
// Version 1 of the format is
//
//	"cseal1_" + hex(nonce[12] | ciphertext[20] | tag[16])
//
// in lower case: AES-256-GCM over the token's 20 bytes, with a random nonce and
// the prefix as additional data. The key is HKDF-SHA-256 of the secret, with no
// salt and the info "caddy-contember seal v1". Clients store these tokens, so
// each version must open for ever; another format takes another digit.
//
// Version 2 is the same with "cseal2_", and says that the engine has confirmed the
// session's trustForwardedClientInfo. As the prefix is authenticated, neither can be
// turned into the other.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
)

const (
	family        = "cseal"
	prefix        = family + "1_"
	flaggedPrefix = family + "2_"
	keyInfo       = "caddy-contember seal v1"

	tokenSize = 20
	boxSize   = 12 + tokenSize + 16
	sealedLen = len(prefix) + 2*boxSize
)

var version1, version2 = []byte(prefix), []byte(flaggedPrefix)

// Token is a token of the engine, which writes it as 40 lower-case hex digits.
type Token [tokenSize]byte

// ParseToken reads text if it has exactly the shape of the engine's tokens.
func ParseToken(text []byte) (token Token, ok bool) {
	ok = decodeLowerHex(token[:], text)
	return token, ok
}

// Keyring seals with one secret and opens with several. It is safe for
// concurrent use.
type Keyring struct {
	keys []cipher.AEAD
}

// NewKeyring returns a Keyring that seals with the first secret.
func NewKeyring(secrets ...string) (*Keyring, error) {
	if len(secrets) == 0 {
		return nil, errors.New("no secret")
	}
	ring := new(Keyring)
	for _, secret := range secrets {
		key, err := hkdf.Key(sha256.New, []byte(secret), nil, keyInfo, 32)
		if err != nil {
			return nil, fmt.Errorf("deriving the key: %w", err)
		}
		block, err := aes.NewCipher(key)
		if err != nil {
			return nil, fmt.Errorf("creating the cipher: %w", err)
		}
		aead, err := cipher.NewGCMWithRandomNonce(block)
		if err != nil {
			return nil, fmt.Errorf("creating the AEAD: %w", err)
		}
		ring.keys = append(ring.keys, aead)
	}
	return ring, nil
}

// AppendSealed appends token to dst, sealed as version 1.
func (k *Keyring) AppendSealed(dst []byte, token Token) []byte { return k.seal(dst, token, version1) }

// AppendFlagged appends the token of a flagged session to dst, sealed as version 2.
func (k *Keyring) AppendFlagged(dst []byte, token Token) []byte { return k.seal(dst, token, version2) }

func (k *Keyring) seal(dst []byte, token Token, version []byte) []byte {
	box := append(make([]byte, 0, boxSize), token[:]...)
	box = k.keys[0].Seal(box[:0], nil, box, version) //nolint:gosec // This AEAD draws its own random nonce.
	return hex.AppendEncode(append(dst, version...), box)
}

// AppendOpened appends the token inside sealed to dst, as the engine writes it.
// It reports false if sealed is malformed or no secret opens it.
func (k *Keyring) AppendOpened(dst []byte, sealed string) ([]byte, bool) {
	version := version1
	if IsFlagged(sealed) {
		version = version2
	}
	if len(sealed) != sealedLen || sealed[:len(version)] != string(version) {
		return dst, false
	}
	var buf [boxSize + tokenSize]byte
	box, plain := buf[:boxSize], buf[boxSize:boxSize]
	if !decodeLowerHex(box, []byte(sealed[len(prefix):])) {
		return dst, false
	}
	for _, key := range k.keys {
		if token, err := key.Open(plain, nil, box, version); err == nil {
			return hex.AppendEncode(dst, token), true
		}
	}
	return dst, false
}

// IsFlagged reports whether sealed is of version 2. That is only a claim until it
// has opened.
func IsFlagged(sealed string) bool { return strings.HasPrefix(sealed, flaggedPrefix) }

// LooksSealed reports whether s is meant as a sealed token, of any version and
// however damaged. It is generous on purpose: what it misses counts as some
// other credential, which the edge may replace with the backend key.
func LooksSealed(s string) bool {
	switch {
	case len(s) == sealedLen: // damaged in the prefix
		return true
	case len(s) < len(family): // cut inside the prefix
		return s != "" && strings.HasPrefix(family, s)
	default:
		return strings.HasPrefix(s, family)
	}
}

// decodeLowerHex fills dst from text. Unlike hex.Decode it refuses upper case,
// so that every value has one spelling.
func decodeLowerHex(dst, text []byte) bool {
	if len(text) != 2*len(dst) {
		return false
	}
	for _, c := range text {
		if c-'A' <= 'F'-'A' {
			return false
		}
	}
	_, err := hex.Decode(dst, text)
	return err == nil
}
