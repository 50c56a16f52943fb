package integration

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

func TestASecretThatIsAFilesNameIsNamed(t *testing.T) {
	t.Chdir(t.TempDir())
	name := WriteFile(t, "contember_secret_with_a_long_file_name", OtherKey)
	for option, before := range map[string]string{"api_key": "", "public_tokens": WithKey, "session_secret": WithKey} {
		StartEdge(t, before+option+" "+name)
		wantWarning(t, option+" is the name of a file", "{file.<path>}")
	}
}

func TestAPathThatBecomesTheSecretIsNamedAndKeepsItsMeaning(t *testing.T) {
	SetLogLevel(t, "INFO") // At DEBUG, Caddy itself logs the config's text.
	dir := t.TempDir()
	path := WriteFile(t, filepath.Join(dir, "secret"), SecretA+"\n")
	const missing = "/run/secrets/that_are_not_mounted_here"
	for name, value := range map[string]string{"CREDENTIALS_DIRECTORY": dir, "SECRET_FILE": path, "MISSING": missing, "NESTED": "{file." + path + "}"} {
		t.Setenv(name, value)
	}
	for setting, meaning := range map[string]string{
		"{file.{env.CREDENTIALS_DIRECTORY}/secret}": "{file." + path + "}",
		"{env.CREDENTIALS_DIRECTORY}/secret":        path,
		"{env.SECRET_FILE}":                         path,
		"{env.MISSING}":                             missing,
		"{env.NESTED}":                              "{file." + path + "}",
	} {
		e := StartEdge(t, WithKey+"session_secret "+setting)
		if wantWarning(t, "session_secret is the name of a file", "{file.{$NAME}/"); strings.Contains(Logs.String(), meaning) {
			t.Errorf("%s is in the log", setting)
		}
		sealed := e.SignIn()
		t.Setenv("MEANING", meaning)
		e.Reload(WithKey + "session_secret {env.MEANING}")
		e.From(PublicPeer, "Authorization: Bearer "+sealed).WantHeader(headerAuthorization, "Bearer "+RawToken)

		for _, option := range []string{"api_key ", WithKey + "public_tokens "} {
			if err := fmt.Sprint(e.TryLoad(Config("", Proxied(option+setting)))); !strings.Contains(err, "{file.{$NAME}/") || strings.Contains(err, meaning) {
				t.Errorf("%s%s gave %s", option, setting, err)
			}
		}
	}
	if err := StartEdge(t, "").TryLoad(Config("", Proxied(WithKey+"session_secret {file.{env.UNSET}/s}"))); !strings.Contains(fmt.Sprint(err), "do not nest") {
		t.Errorf("a short path gave %v", err)
	}

	for _, remedy := range []string{"{file.{$CREDENTIALS_DIRECTORY}/secret}", "{file.{$SECRET_FILE}}"} {
		StartEdge(t, WithKey+"session_secret "+remedy).From(PublicPeer, "Authorization: Bearer "+StoredToken).WantHeader(headerAuthorization, "Bearer "+RawToken)
		wantWarning(t)
	}
}

func TestASecretThatHasLostItsBracesIsNamedAndKeepsItsMeaning(t *testing.T) {
	SetLogLevel(t, "INFO")
	const path, name = "/etc/caddy-contember/session.secret", "CONTEMBER_EDGE_SESSION_SECRET"
	t.Setenv("contemberEdgeSessionSecretOfTheShop", SecretA)
	for _, value := range []string{
		"file." + path, "env." + name, "{file." + path, "file." + path + "}", "{env." + name, "env." + name + "}", "FILE." + path,
		"(file." + path + ")", "[env." + name + "]", "<env." + name + ">", "$env." + name, "file://" + path, "env:" + name,
		"file.the_session_secret_of_the_edge", "env.contember_edge_session_secret",
		name + "_2026", "$" + name + "_V2", "%" + name + "_V2%", "$contember_edge_session_secret_v2", "contemberEdgeSessionSecretOfTheShop",
		"$(cat " + path + ")", "@" + path, "secrets/production/session.secret", "$CREDENTIALS_DIRECTORY/session.secret",
		`C:\ProgramData\Caddy\session secret`,
	} {
		t.Log(value)
		e := StartEdge(t, WithKey+"session_secret `"+value+"`")
		if wantWarning(t, "session_secret is the name of a file or a variable", "both braces"); strings.Contains(Logs.String(), value) {
			t.Error("the value is in the log")
		}
		sealed := e.SignIn()
		t.Setenv("MEANING", value)
		e.Reload(WithKey + "session_secret {env.MEANING}")
		e.From(PublicPeer, "Authorization: Bearer "+sealed).WantHeader(headerAuthorization, "Bearer "+RawToken)
	}

	for _, option := range []string{"api_key env.TEST_KEY", WithKey + "session_secret file.session.secret"} {
		if err := StartEdge(t, "").TryLoad(Config("", Proxied(option))); !strings.Contains(fmt.Sprint(err), "both braces") {
			t.Errorf("%s gave %v", option, err)
		}
	}
}

func TestSeveralSecretsInOneFileAreNamed(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	made := func(encode func([]byte) string, size int) string {
		bytes := make([]byte, size)
		_, _ = random.Read(bytes)
		return encode(bytes)
	}
	asHex, asBase64 := hex.EncodeToString, base64.StdEncoding.EncodeToString
	wrapped := func(size, width int) string {
		return regexp.MustCompile(fmt.Sprintf(".{%d}", width)).ReplaceAllString(made(asBase64, size), "$0\n")
	}
	load := func(text string) {
		t.Helper()
		StartEdge(t, WithKey+"session_secret {file."+WriteFile(t, filepath.Join(t.TempDir(), "secret"), text)+"}")
	}
	for _, text := range []string{
		SecretB + "\n" + SecretA + "\n",
		made(asHex, 32) + "\r\n" + made(asHex, 32) + "\r\n",
		made(asHex, 32) + "\n" + BackendKey,
		made(asHex, 32) + " " + made(asHex, 32),
		made(asBase64, 32) + "\n" + made(asBase64, 32),
		made(asBase64, 48) + "\n" + made(asHex, 32),
		made(asBase64, 48) + "\n" + made(asBase64, 60),
	} {
		load(text)
		wantWarning(t, "several secrets", "{file.<new>} {file.<old>}")
	}
	for _, text := range []string{
		wrapped(64, 64), wrapped(80, 64), wrapped(96, 64), wrapped(256, 76), strings.ReplaceAll(wrapped(128, 64), "\n", "\r\n"),
		"/" + made(asBase64, 32), "correct horse battery staple, and some more words",
	} {
		load(text)
		wantWarning(t)
	}
}

func TestAMissingFileWithARelativePathNamesTheWorkingFolder(t *testing.T) {
	key := WriteFile(t, filepath.Join(t.TempDir(), "contember.key"), BackendKey)
	folder := t.TempDir()
	t.Chdir(folder)
	e := StartSite(t, Shortcut("api_key {file."+key+"}"))
	for path, namesFolder := range map[string]bool{"contember.key": true, key + ".new": false} {
		err := e.TryLoad(Config("", Shortcut("api_key {file."+path+"}")))
		if err == nil || strings.Contains(err.Error(), "works in the folder "+folder+", so") != namesFolder {
			t.Errorf("%s: got %v", path, err)
		}
	}
}
