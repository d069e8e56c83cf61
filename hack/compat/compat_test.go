package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// edit is a change to a released text, with a part of the one break that it must cause. With none, it must cause none.
type edit struct{ from, to, want string }

func checkEdits(t *testing.T, released string, edits []edit, compare func(released, current string) (int, []string, error)) {
	for _, e := range edits {
		if !strings.Contains(released, e.from) {
			t.Fatalf("the released text has no %q", e.from)
		}
		compared, breaks, err := compare(released, strings.Replace(released, e.from, e.to, 1))
		if err != nil || compared == 0 {
			t.Fatalf("compared %d: %v", compared, err)
		}
		if e.want == "" && len(breaks) > 0 || e.want != "" && (len(breaks) != 1 || !strings.Contains(breaks[0], e.want)) {
			t.Errorf("%q in place of %q: got %q, want %q", e.to, e.from, breaks, e.want)
		}
	}
}

func folderWith(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestGoAPI(t *testing.T) {
	const released = `package disk
type File interface{ Sync() error }
type Model struct{ Name string }
func Open(name string) File { return nil }
`
	module := func(source string) string {
		return folderWith(t, map[string]string{
			"go.mod": "module example.com/m\ngo 1.26\n", "disk/disk.go": source, "internal/disk/disk.go": source,
		})
	}
	checkEdits(t, released, []edit{
		{"Name string", "Name string; RPM int", ""},
		{"Sync() error", "Sync() error; Close() error", "disk: File.Close: added"},
		{"Name string", "Title string", "Model.Name: removed"},
		{"name string", "name string, flags int", "Open: changed"},
		{"package disk", "package main\nfunc main() {}", "the package is gone"},
	}, func(released, current string) (int, []string, error) {
		return compareGoAPI(module(released), module(current))
	})
}

func TestCommands(t *testing.T) {
	const released = `Start many VMs

Usage:
  paceline [command]

Commands:
  demo        Boot a fleet
  status      Show each pool

Flags:
      --plain-http      allow a registry without TLS
  -o, --output FORMAT   print results as text or json (default text)
`
	help := func(root string) helpFunc {
		return func(command string) (string, error) {
			if command == "" {
				return root, nil
			}
			return "Usage:\n  paceline " + command + "\n", nil
		}
	}
	checkEdits(t, released, []edit{
		{"Flags:\n", "Flags:\n      --quiet   say less\n", ""},
		{"Boot a fleet", "Boot a fleet three times\n  doctor      Check", ""},
		{"  demo  ", "  try   ", "paceline demo: the command is gone"},
		{"--plain-http ", "--insecure ", "--plain-http is gone"},
		{"--plain-http ", "--plain-http WHEN", "took the value [] and takes [WHEN]"},
		{"FORMAT", "int", "took the value [FORMAT] and takes [int]"},
		{"-o,", "   ", "-o is no longer short"},
		{"default text", "default json", "was [text] and is [json]"},
	}, func(released, current string) (int, []string, error) {
		return compareCommands(help(released), help(current))
	})
}

func TestResources(t *testing.T) {
	const released = `spec:
  group: paceline.io
  scope: Namespaced
  names: {kind: DiskImage, plural: diskimages, shortNames: [di]}
  versions:
  - name: v1alpha1
    served: true
    subresources: {status: {}}
    schema:
      openAPIV3Schema:
        type: object
        required: [url]
        properties:
          url: {type: string, maxLength: 100}
          copies: {type: integer, default: 2, minimum: 1}
          modes: {type: array, items: {type: string, enum: [File, Block]}}
`
	dir := func(text string) string { return folderWith(t, map[string]string{"crd.yaml": text}) }
	checkEdits(t, released, []edit{
		{"properties:\n", "properties:\n          member: {type: string}\n", ""},
		{"[File, Block]", "[File, Block, Socket]", ""},
		{"maxLength: 100", "maxLength: 200", ""},
		{"minimum: 1", "minimum: 0", ""},
		{"maxLength: 100", "maxLength: 99", "url: has a tighter maxLength"},
		{"minimum: 1", "minimum: 2", "copies: has a tighter minimum"},
		{"maxLength: 100", "maxLength: 100, pattern: '^https'", "new pattern"},
		{"maxLength: 100", "maxLength: 100, x-kubernetes-validations: [{rule: isURL(self)}]", "isURL(self)"},
		{"minimum: 1", "minimum: 1, description: How many", ""},
		{"minimum: 1", "minimum: 1, multipleOf: 2", "copies: has a different multipleOf"},
		{"copies:", "replicas:", "copies: is gone"},
		{"default: 2", "default: 3", "new default [3]"},
		{"type: integer", "type: string", "new type"},
		{"[File, Block]", "[File]", `modes[]: no longer accepts "Block"`},
		{"[url]", "[url, copies]", "now requires copies"},
		{"[di]", "[]", "the name di"},
		{"{status: {}}", "{}", "the subresource status"},
		{"served: true", "served: false", "DiskImage: is gone"},
	}, func(released, current string) (int, []string, error) {
		return compareResources(dir(released), dir(current))
	})
}
