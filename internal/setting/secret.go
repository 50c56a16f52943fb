package setting

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"

	"github.com/caddy-contember/caddy-contember/internal/secret"
)

// Secret returns the secret that a setting stands for. No error holds it.
func Secret(setting string) (string, error) {
	text, err := Expand(setting)
	if err != nil {
		return "", err
	}
	value := secret.Clean(text)
	if value != "" {
		return value, nil
	}
	if placeholder := placeholderPattern.FindString(setting); placeholder != "" {
		return "", fmt.Errorf("%s is empty or not set", placeholder)
	}
	return "", errors.New("is empty")
}

// Token is Secret for a token of the engine.
func Token(setting string) (string, error) {
	token, err := Secret(setting)
	if err != nil || secret.IsToken(token) {
		return token, err
	}
	if namesFile(token) {
		return "", errors.New("its value " + fileName)
	}
	advice := "give the token alone, with no other text"
	if !placeholderPattern.MatchString(setting) {
		advice += ", or name its file as {file.<path>} or its variable as {env.<NAME>}"
	}
	return "", errors.New("the engine takes only ASCII letters, digits and underscores in a key; " + advice)
}

const fileName = "is the name of a file or a variable, and not its content. Placeholders do not nest, so name its file as {file.<path>}; " +
	"in a Caddyfile, a variable can give the folder as in {file.{$NAME}/<file>}, or the whole path as in {file.{$NAME}}"

// Mistake says how the result of Secret is not what its author meant, as the rest of a
// sentence about it, or returns "". Such a value stays in use, since sessions depend on it.
func Mistake(value string) string {
	switch {
	case namesFile(value):
		return fileName + ". Whoever guesses that name knows the secret"
	case holdsSeveral(value):
		return "seems to hold several secrets, but counts as one, which opens the sessions of none of them. " +
			"Give each a file of its own, and list them: session_secret {file.<new>} {file.<old>}"
	default:
		return ""
	}
}

var (
	// What {file.{env.DIR}/key} leaves behind, or a variable that holds a placeholder.
	leftPlaceholder = regexp.MustCompile(`\{(file|env)\.`)

	// A path that may not be there. Base64 can start with a slash too, but has none of ._-
	pathLike = regexp.MustCompile(`^(\.\.?|~)/[\w./-]+$|^/[\w./-]*[._-][\w./-]*$`)
)

func namesFile(value string) bool {
	_, err := os.Stat(value)
	return err == nil || leftPlaceholder.MatchString(value) || pathLike.MatchString(value)
}

// MinSecretLength is the least number of characters in a session secret.
const MinSecretLength = 32

var (
	longWord   = regexp.MustCompile(fmt.Sprintf(`[^\s,;]{%d,}`, MinSecretLength))
	hexWord    = regexp.MustCompile(`^[[:xdigit:]]+$`)
	base64Line = regexp.MustCompile(`^[[:alnum:]+/]{60,}$`) // tools wrap at 60, 64 or 76 columns
)

// holdsSeveral reports whether value has several words that could each be a secret, and
// that are not the lines of wrapped base64.
func holdsSeveral(value string) bool {
	words := longWord.FindAllString(value, -1)
	if len(words) < 2 {
		return false
	}
	full, last := words[:len(words)-1], words[len(words)-1]
	return len(last) > len(full[0]) || slices.ContainsFunc(words, hexWord.MatchString) ||
		slices.ContainsFunc(full, func(line string) bool { return len(line) != len(full[0]) || !base64Line.MatchString(line) })
}
