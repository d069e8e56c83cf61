// Package testenv tells tests what the machine offers. A test that lacks something is skipped on a developer's
// machine and fails in CI, where a skip would hide a missing install step.
package testenv

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
)

// Missing skips the test, or fails it in CI, because the machine lacks what is described.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("CI must provide %s", what)
	}
	Unavailable(t, what)
}

// Unavailable skips the test, also in CI, for lack of something that cannot be installed.
func Unavailable(t testing.TB, what string) {
	t.Helper()
	if err := noteSkip(what); err != nil {
		t.Error(err)
	}
	t.Skipf("needs %s", what)
}

// noteSkip adds a line to the file from which `make test` sums up what was skipped, since `go test` says nothing of that.
func noteSkip(what string) error {
	name := os.Getenv("PACELINE_SKIPPED")
	if name == "" {
		return nil
	}
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(file, what)
	return errors.Join(err, file.Close())
}

// NeedPrograms requires each program on PATH.
func NeedPrograms(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			Missing(t, "the program "+program)
		}
	}
}

// NeedRoot requires root and each of the given device files.
func NeedRoot(t testing.TB, devices ...string) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "root")
	}
	for _, device := range devices {
		if _, err := os.Stat(device); err != nil {
			Missing(t, "the device "+device)
		}
	}
}

// NeedEnv returns an environment variable that the named Make target sets.
func NeedEnv(t testing.TB, name, target string) string {
	t.Helper()
	value := os.Getenv(name)
	if value == "" {
		Missing(t, fmt.Sprintf("$%s, which `make %s` sets", name, target))
	}
	return value
}

// Run runs a program to its end and returns what it printed. The test fails if the program does.
func Run(t testing.TB, program string, args ...string) string {
	t.Helper()
	NeedPrograms(t, program)
	output, err := exec.CommandContext(t.Context(), program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, output)
	}
	return string(output)
}

// SocketDir returns a temporary folder whose path, unlike that of t.TempDir, is short enough for a unix socket.
func SocketDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "pl") //nolint:usetesting // t.TempDir has the test's name in its path
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
