package seal

import (
	"regexp"
	"testing"
)

// The sealed token was computed from the format's description with another AES-GCM
// and HKDF implementation. Users have stored tokens like it: never change these.
const (
	pinnedSecret = "first-session-secret-of-32-chars"
	pinnedToken  = "a1b2c3d4e5f60718293a4b5c6d7e8f9012345678"
	pinnedSealed = "cseal1_000102030405060708090a0b632ae15679138c891a5f39332e7d3f69acce5dc2e33726af790d6f98a8500999221651d2"
)

func keyring(t testing.TB, secrets ...string) *Keyring {
	t.Helper()
	ring, err := NewKeyring(secrets...)
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

func TestVersion1(t *testing.T) {
	if got, ok := keyring(t, "newer", pinnedSecret).AppendOpened(nil, pinnedSealed); !ok || string(got) != pinnedToken {
		t.Errorf("got %q, %t", got, ok)
	}
}

func TestFirstSecretSealsAfresh(t *testing.T) {
	token, _ := ParseToken([]byte(pinnedToken))
	ring := keyring(t, "new", "old")
	sealed := string(ring.AppendSealed(nil, token))
	if !regexp.MustCompile(`^cseal1_[0-9a-f]{96}$`).MatchString(sealed) || sealed == string(ring.AppendSealed(nil, token)) {
		t.Errorf("%s is malformed or was made twice", sealed)
	}
	if got, _ := keyring(t, "new").AppendOpened(nil, sealed); string(got) != pinnedToken {
		t.Errorf("the first secret opened %q", got)
	}
	if _, ok := keyring(t, "old").AppendOpened(nil, sealed); ok {
		t.Error("the old secret opened it")
	}
	if _, err := NewKeyring(); err == nil {
		t.Error("a keyring needs a secret")
	}
}

func FuzzOpen(f *testing.F) {
	for _, seed := range []string{pinnedSealed, pinnedSealed[:50], pinnedToken, "cseal1_", ""} {
		f.Add(seed)
	}
	ring := keyring(f, "newer", pinnedSecret)
	f.Fuzz(func(t *testing.T, s string) {
		got, ok := ring.AppendOpened(nil, s)
		if ok != (s == pinnedSealed) || ok && !LooksSealed(s) || !ok && got != nil {
			t.Fatalf("%q opened as %q, %t", s, got, ok)
		}
		var token Token
		copy(token[:], s)
		text, _ := ring.AppendOpened(nil, string(ring.AppendSealed(nil, token)))
		if back, ok := ParseToken(text); !ok || back != token || LooksSealed(string(text)) {
			t.Fatalf("%x came back as %q", token, text)
		}
	})
}
