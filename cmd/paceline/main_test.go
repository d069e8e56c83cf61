package main

import (
	"encoding/json"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

// The test binary stands in for the program, so that its agents run under the race detector too.
const asProgram = "PACELINE_TEST_AS_PROGRAM"

var cli = testenv.CLI{Program: os.Args[0], Env: []string{asProgram + "=1", "GORACE=atexit_sleep_ms=0", "KUBECONFIG=" + os.DevNull}}

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t *testing.T, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	ok(t, os.WriteFile(path, data, 0o600))
	return path
}

// rawImage writes an image of 12 MiB and a sector, with zeros from 4 to 8 MiB.
func rawImage(t *testing.T) (path string, data []byte) {
	data = make([]byte, 12<<20+512)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	clear(data[4<<20 : 8<<20])
	return writeFile(t, "disk.raw", data), data
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	ok(t, json.Unmarshal([]byte(text), &value))
	return value
}

// expectError runs a command that must fail, print nothing on standard output, and name the cause.
func expectError(t *testing.T, want string, args ...string) {
	t.Helper()
	stdout, stderr, err := cli.Try(args...)
	if err == nil || stdout != "" || !strings.Contains(stderr, want) {
		t.Errorf("paceline %q: want an error with %q, got %v\n%s%s", args, want, err, stdout, stderr)
	}
}

func TestBadCommandLines(t *testing.T) {
	dir := t.TempDir()
	for want, args := range map[string][]string{
		`unknown command "imprt"`:         {"image", "imprt"},
		"usage: paceline image import":    {"image", "import", "name"},
		"text and json":                   {"-o", "yaml", "image", "list"},
		"there is no pool in":             {"--local", dir, "image", "list"},
		"--local DIR":                     {"volume", "list"},
		"--dir must":                      {"local", "up"},
		"from 1 to 256 nodes":             {"local", "up", "--dir", dir, "--nodes", "0"},
		"from 1 to 512 instances":         {"demo", "--instances", "0"},
		"floppy":                          {"demo", "--disk-model", "floppy"},
		"must contain {nbd}":              {"demo", "--", "true"},
		"usage: paceline demo":            {"demo", "disk.raw"},
		filepath.Join(dir, "missing.raw"): {"demo", "--nodes", "1", "--image", filepath.Join(dir, "missing.raw")},
	} {
		expectError(t, want, args...)
	}
}
