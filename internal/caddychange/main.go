// Command caddychange shows that sealing survives a change in Caddy. It builds the integration tests against
// a temporary copy of Caddy's module, in which each behaviour of changes.go can be switched off, and runs
// them with one change at a time. Run it from the root of the checkout.
package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

const (
	caddyModule = "github.com/caddyserver/caddy/v2"
	variable    = "TEST_CADDY_CHANGE" // names the change of a run

	mustPass = "TestNoRawTokenLeavesAnOrdinarySite"

	switchSource = `package caddy

import "os"

func Changed(name string) bool { return os.Getenv("` + variable + `") == name }
`
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	work, err := os.MkdirTemp("", "caddychange")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)

	tests, err := buildTests(work)
	if err != nil {
		return err
	}
	control := []string{mustPass}
	for _, c := range changes {
		control = append(control, c.noticedBy)
	}
	if output, err := runTests(tests, "", control...); err != nil {
		return fmt.Errorf("with no change: %w\n%s", err, output)
	}

	var failures []error
	for _, c := range changes {
		fmt.Println(c.name)
		if output, err := runTests(tests, c.name, mustPass); err != nil || !bytes.Contains(output, []byte("--- PASS: "+mustPass)) {
			failures = append(failures, fmt.Errorf("%s: %s does not pass\n%s", c.name, mustPass, output))
		}
		if _, err := runTests(tests, c.name, c.noticedBy); err == nil {
			failures = append(failures, fmt.Errorf("%s: %s does not notice", c.name, c.noticedBy))
		}
	}
	return errors.Join(failures...)
}

// buildTests returns the path of a test binary in work. It changes nothing outside that folder.
func buildTests(work string) (string, error) {
	caddy, modFile, tests := filepath.Join(work, "caddy"), filepath.Join(work, "go.mod"), filepath.Join(work, "tests")
	if err := copyCaddy(caddy); err != nil {
		return "", err
	}
	for _, name := range []string{"go.mod", "go.sum"} {
		if err := copyFile(filepath.Join(work, name), name); err != nil {
			return "", err
		}
	}
	if _, err := goCommand("mod", "edit", "-replace", caddyModule+"="+caddy, modFile); err != nil {
		return "", err
	}
	_, err := goCommand("test", "-c", "-vet=off", "-modfile", modFile, "-o", tests, "./integration")
	return tests, err
}

// copyCaddy makes a copy of Caddy's module with all the changes in it, switched off.
func copyCaddy(to string) error {
	if _, err := goCommand("mod", "download", caddyModule); err != nil {
		return err
	}
	from, err := goCommand("list", "-m", "-f", "{{.Dir}}", caddyModule)
	if err != nil {
		return err
	}
	if err := os.CopyFS(to, os.DirFS(from)); err != nil {
		return err
	}
	for _, c := range changes {
		if err := c.apply(to); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	return os.WriteFile(filepath.Join(to, "changed.go"), []byte(switchSource), 0o600)
}

func (c change) apply(module string) error {
	path := filepath.Join(module, c.file)
	source, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if count := strings.Count(string(source), c.old); count != 1 {
		return fmt.Errorf("%s has %s %d times, not once; find out what Caddy does now, and update changes.go", c.file, c.old, count)
	}
	replacement := strings.NewReplacer("OLD", c.old, "CHANGED", fmt.Sprintf("caddy.Changed(%q)", c.name)).Replace(c.replacement)
	return os.WriteFile(path, []byte(strings.Replace(string(source), c.old, replacement, 1)), 0o600)
}

func copyFile(to, from string) error {
	content, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return os.WriteFile(to, content, 0o600)
}

func goCommand(args ...string) (string, error) {
	command := exec.Command("go", args...)
	command.Stderr = os.Stderr
	output, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("go %s: %w", args[0], err)
	}
	return strings.TrimSpace(string(output)), nil
}

func runTests(binary, change string, names ...string) ([]byte, error) {
	command := exec.Command(binary, "-test.v", "-test.timeout=5m", "-test.run=^("+strings.Join(names, "|")+")$")
	command.Dir = "integration"
	command.Env = append(os.Environ(), variable+"="+change)
	return command.CombinedOutput()
}
