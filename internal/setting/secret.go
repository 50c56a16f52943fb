package setting

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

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
	if isReference(token) {
		return "", errors.New("its value " + referenceMistake)
	}
	advice := "give the token alone, with no other text"
	if !placeholderPattern.MatchString(setting) {
		advice += ", or name its file as {file.<path>} or its variable as {env.<NAME>}"
	}
	return "", errors.New("the engine takes only ASCII letters, digits and underscores in a key; " + advice)
}

const referenceMistake = "is the name of a file or a variable, and not its content. With both braces, " +
	"name its file as {file.<path>} or its variable as {env.<NAME>}. " +
	"Placeholders do not nest; in a Caddyfile, a variable can give the folder as in {file.{$NAME}/<file>}, or the whole path as in {file.{$NAME}}"

// Mistake says how the result of Secret is not what its author meant, as the rest of a
// sentence about it, or returns "". Such a value stays in use, since sessions depend on it.
func Mistake(value string) string {
	switch {
	case isReference(value):
		return referenceMistake + ". Whoever guesses that name knows the secret"
	case holdsSeveral(value):
		return "seems to hold several secrets, but counts as one, which opens the sessions of none of them. " +
			"Give each a file of its own, and list them: session_secret {file.<new>} {file.<old>}"
	default:
		return ""
	}
}

// references match what says where a secret is, in place of the secret. None matches hex or base64, and a random
// password would have to spell out a word or a shape.
var references = []*regexp.Regexp{
	// What {file.{env.DIR}/key} leaves behind, or a variable that holds a placeholder.
	regexp.MustCompile(`\{(file|env)\.`),

	// A placeholder that has lost a brace or both, has other brackets, or is another tool's, such as env:NAME.
	regexp.MustCompile(`(?i)^\W{0,2}(file|env)[.:]\S`),

	// A variable that may not be set: NAME_OF_IT, $NAME_OF_IT, %NAME_OF_IT% or $name_of_it.
	regexp.MustCompile(`^\W{0,2}[A-Z]+\d?(_[A-Z]+\d?|_\d+)+\W?$|^\W?\$[a-z]+(_[a-z]+\d?)+$`),

	// A command that no shell has run.
	regexp.MustCompile("^(\\$\\(|`)(cat|openssl|<) ?.*[)`]$"),

	// A path that may not be there. Base64 can start with a slash too, but has none of ._-
	regexp.MustCompile(`^[@<]?((\.\.?|~)/[\w./-]+|/[\w./-]*[._-][\w./-]*|[A-Za-z]:\\[\w .\\-]+)$`),
	regexp.MustCompile(`^[\w$./-]+\.(key|secret|token|txt)$`),
}

func isReference(value string) bool {
	_, err := os.Stat(value)
	_, isVariable := os.LookupEnv(strings.Trim(value, "$%{}"))
	return err == nil || isVariable || slices.ContainsFunc(references, func(r *regexp.Regexp) bool { return r.MatchString(value) })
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
