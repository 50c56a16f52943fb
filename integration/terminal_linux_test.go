package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// terminalWith returns a terminal at which some text has been typed.
func terminalWith(t *testing.T, typed string) *os.File {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR, 0)
	must(err)
	t.Cleanup(func() { keyboard.Close() })
	must(unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(keyboard.Fd()), unix.TIOCGPTN)
	must(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	must(err)
	t.Cleanup(func() { terminal.Close() })
	_, err = keyboard.WriteString(typed)
	must(err)
	return terminal
}

func TestATerminalIsAskedAboutADoubt(t *testing.T) {
	const endOfInput = "\x04"
	for _, c := range []struct {
		args, typed     string
		asked, disabled bool
	}{
		{"EDGE key-6", "y\n", true, true},
		{"EDGE key-6", " Yes\n", true, true},
		{"EDGE key-6", "\n", true, false},
		{"EDGE key-6", "n\n", true, false},
		{"EDGE key-6", "yarn build\n", true, false},
		{"EDGE key-6", endOfInput, true, false},
		{"EDGE --yes key-6", "n\n", false, true},
		{"EDGE key-0", "n\n", false, true},
	} {
		stderr, disabled := disableKey(t, terminalWith(t, c.typed), c.args)
		const shown = "Key:         key-6\nDescription: Login  key\nRights:      login\nMade:        2020-01-02T03:04:05Z\nLast used:   never\nDoubt: "
		if asked := strings.HasPrefix(stderr, shown) && strings.HasSuffix(stderr, "[y/N] "); asked != c.asked || disabled != c.disabled ||
			strings.Contains(stderr, "Doubt") != strings.HasSuffix(c.args, "key-6") {
			t.Errorf("%s with %q disabled a key: %t, and said:\n%s", c.args, c.typed, disabled, stderr)
		}
	}
}
