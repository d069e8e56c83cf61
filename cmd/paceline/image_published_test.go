package main

import (
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/pki"
)

// oddDisk is not whole sectors.
func oddDisk() []byte {
	data := make([]byte, 100<<10+282)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func zipOfTwo(t *testing.T, second []byte) []byte {
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	for _, member := range []struct {
		name string
		data []byte
	}{{"a.img", make([]byte, 512)}, {"b.img", second}} {
		file, err := w.Create(member.name)
		ok(t, err)
		_, err = file.Write(member.data)
		ok(t, err)
	}
	ok(t, w.Close())
	return archive.Bytes()
}

// withInput runs the program with a pipe for its standard input, and returns all that it printed.
func withInput(t *testing.T, input []byte, args ...string) (string, error) {
	command := exec.CommandContext(t.Context(), cli.Program, args...)
	command.Stdin, command.Env = bytes.NewReader(input), append(os.Environ(), cli.Env...)
	output, err := command.CombinedOutput()
	return string(output), err
}

func TestImportFromStandardInput(t *testing.T) {
	pool, data := cli.Up(t, t.TempDir(), 1), oddDisk()
	line, archive := fmt.Sprintf("%x  disk.img\r\n", sha256.Sum256(data)), zipOfTwo(t, data[:100<<10])
	imports := 0
	for i, c := range []struct {
		input   []byte
		args    []string
		printed string
		size    int // of the export, or 0 for a refusal
	}{
		{data, []string{"-"}, "checksum, which lifts", 0},
		{data, []string{"-", "--checksum", line}, "warning: the disk was padded", 100<<10 + 512},
		{data, []string{"/dev/stdin", "--checksum", writeFile(t, "SHA256SUMS", []byte(line))}, "warning: the disk was padded", 100<<10 + 512},
		{data, []string{"-", "--token-file", "/dev/stdin"}, "cannot be both", 0},
		{archive, []string{"-"}, `"a.img", "b.img"`, 0},
		{archive, []string{"-", "--member", "b.img"}, "Ready", 100 << 10},
		{nil, []string{"-"}, "empty", 0},
	} {
		name := fmt.Sprint("image-", i)
		output, err := withInput(t, c.input, append([]string{"--local", pool.Dir, "image", "import", name}, c.args...)...)
		if (err == nil) != (c.size > 0) || !strings.Contains(output, c.printed) {
			t.Errorf("%q: %v: %s", c.args, err, output)
		}
		if err != nil {
			continue
		}
		imports++
		exported, want := filepath.Join(t.TempDir(), "exported"), make([]byte, c.size)
		copy(want, data)
		pool.Do(t, "image", "export", name, exported)
		if got, err := os.ReadFile(exported); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%q: the export has %d bytes, and differs (%v)", c.args, len(got), err)
		}
	}
	if list := decode[struct{ Images []catalog.Image }](t, pool.Do(t, "image", "list", "-o", "json")); len(list.Images) != imports {
		t.Errorf("after %d imports there are %v", imports, list.Images)
	}
}

func TestImporterPadsOnlyWithTheUsersChecksum(t *testing.T) {
	authority, err := pki.NewAuthority("p")
	ok(t, err)
	agent, data := soleAgent(t, authority), oddDisk()
	hash := fmt.Sprintf("%x", sha256.Sum256(data))
	files := map[string][]byte{"/disk.img": data, "/SHA256SUMS": []byte(hash + "  disk.img\n"), "/two.zip": zipOfTwo(t, data)}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = w.Write(files[r.URL.Path]) }))
	defer server.Close()

	upload := []string{fmt.Sprint("--upload-bytes=", len(data)), "--checksum=" + hash}
	for name, c := range map[string]struct {
		path, list string
		args       []string
		reason     string
	}{
		"computed": {args: upload, reason: "SourceTruncated"},
		"given":    {args: append([]string{"--checksum-given"}, upload...)},
		"listed":   {path: "/disk.img", list: server.URL + "/SHA256SUMS"},
		"member":   {path: "/two.zip", args: []string{"--member=b.img"}},
	} {
		bundle, err := authority.Issue(pki.Identity{Role: pki.Importer, Name: name}, time.Hour)
		ok(t, err)
		dir := t.TempDir()
		for key, value := range map[string][]byte{
			kube.URLKey: []byte(server.URL + c.path), kube.ChecksumURLKey: []byte(c.list),
			kube.AuthorityKey: bundle.Authority, kube.CertificateKey: bundle.Certificate, kube.PrivateKeyKey: bundle.Key,
		} {
			ok(t, os.WriteFile(filepath.Join(dir, key), value, 0o600))
		}
		log := filepath.Join(dir, "log")
		output, _ := withInput(t, data, append([]string{"importer", "--agents=" + agent.Address(), "--secret-dir=" + dir, "--termination-log=" + log}, c.args...)...)
		message, err := os.ReadFile(log)
		ok(t, err)
		outcome, err := kube.ParseOutcome(string(message))
		ok(t, err)
		if outcome.Reason != c.reason || strings.Contains(strings.Join(outcome.Warnings, " "), "padded") != (c.reason == "") {
			t.Errorf("%s: termination message %s, log:\n%s", name, message, output)
		}
	}
}
