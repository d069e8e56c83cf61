package source

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/testenv"
)

func namedPipe(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "pipe")
	if err := unix.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestNamedPipe(t *testing.T) {
	content := partitionedDisk()
	for format, file := range map[string][]byte{"raw": pipe(t, content, "xz", "-0"), "qcow2": must(os.ReadFile(convert(t, content, "qcow2")))} {
		path, written := namedPipe(t), make(chan error, 1)
		go func() { written <- os.WriteFile(path, file, 0) }() // whose open waits for the reader's
		warned(format, content)(t, importFile(t, path, Options{Checksum: sha256Of(file)}))
		if err := <-written; err != nil {
			t.Error(err)
		}
	}
}

func TestSilentPipeIsInterrupted(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := OpenFile(ended, namedPipe(t), Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("without a writer: %v", err)
	}

	// The writer stops within an xz stream, and keeps the pipe open.
	path, file := namedPipe(t), pipe(t, noise(1, 2<<20), "xz", "-0")
	writer := must(os.OpenFile(path, os.O_RDWR, 0))
	defer writer.Close()
	go func() { _, _ = writer.Write(file[:1<<20]) }()
	s := must(OpenFile(t.Context(), path, Options{}))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := s.Read(ctx, testChunkSize, func(Chunk) error { cancel(); return nil })
	if closed := s.Close(); !errors.Is(err, context.Canceled) || closed != nil {
		t.Errorf("with a silent writer: %v, %v", err, closed)
	}
}

func TestBlockDevice(t *testing.T) {
	testenv.NeedRoot(t, "/dev/loop-control")
	content := partitionedDisk()
	for format, file := range map[string][]byte{
		"raw": content, "qcow2": must(os.ReadFile(convert(t, content, "qcow2"))), "vdi": convertedFormats[2].of(t, content),
	} {
		file = wholeSectors(file, 0)
		device := strings.TrimSpace(testenv.Run(t, "losetup", "--find", "--show", "--read-only", writeFile(t, file)))
		o := importFile(t, device, Options{Checksum: sha256Of(file)})
		testenv.Run(t, "losetup", "--detach", device)
		warned(format, content)(t, o)
	}
}
