package seal

import (
	"regexp"
	"testing"
)

// The sealed tokens were computed from the format's description with another AES-GCM
// and HKDF implementation. Users have stored tokens like them: never change these.
const (
	pinnedSecret  = "first-session-secret-of-32-chars"
	pinnedToken   = "a1b2c3d4e5f60718293a4b5c6d7e8f9012345678"
	pinnedFlagged = "cseal2_0c0d0e0f101112131415161792f9a325f857ac4440220f4d672834d2c816391c54003247c93532bc97a7fabee8448c82"
	pinnedSealed  = "cseal1_000102030405060708090a0b632ae15679138c891a5f39332e7d3f69acce5dc2e33726af790d6f98a8500999221651d2"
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

func TestVersion2(t *testing.T) {
	ring := keyring(t, "newer", pinnedSecret)
	token, _ := ParseToken([]byte(pinnedToken))
	for _, sealed := range []string{pinnedFlagged, string(ring.AppendFlagged(nil, token))} {
		if got, ok := ring.AppendOpened(nil, sealed); !ok || string(got) != pinnedToken || !IsFlagged(sealed) {
			t.Errorf("%s gave %q, %t", sealed, got, ok)
		}
	}
}

func TestNeitherVersionBecomesTheOther(t *testing.T) {
	for _, forged := range []string{"cseal2_" + pinnedSealed[7:], "cseal1_" + pinnedFlagged[7:], "cseal3_" + pinnedSealed[7:]} {
		if _, ok := keyring(t, pinnedSecret).AppendOpened(nil, forged); ok {
			t.Errorf("%s opened", forged)
		}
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
	for _, seed := range []string{pinnedSealed, pinnedFlagged, pinnedSealed[:50], pinnedToken, "cseal1_", ""} {
		f.Add(seed)
	}
	ring := keyring(f, "newer", pinnedSecret)
	f.Fuzz(func(t *testing.T, s string) {
		got, ok := ring.AppendOpened(nil, s)
		if ok != (s == pinnedSealed || s == pinnedFlagged) || ok && !LooksSealed(s) || !ok && got != nil {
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
