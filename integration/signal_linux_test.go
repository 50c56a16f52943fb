package integration

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
)

// A signal that the command does not catch ends the tests.
func TestASignalLeavesNoKeyAndNoFile(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		k := startKeyEngine(t, map[string]http.HandlerFunc{"addProjectMember": func(w http.ResponseWriter, r *http.Request) {
			_ = syscall.Kill(os.Getpid(), signal)
			tooLate(w, r)
		}})
		path := t.TempDir() + "/key"
		_, err := k.createKey(t.Context(), io.Discard, "--project blog:public --timeout 1m --output", path)
		if said := fmt.Sprint(err); !strings.Contains(said, signal.String()) || !strings.HasSuffix(said, "key-1 was disabled") {
			t.Errorf("%s gave %v", signal, err)
		}
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s has left the file", signal)
		}
	}
}
