package source

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/image"
)

const testChunkSize = 64 << 10

func TestMain(m *testing.M) {
	pauses = make([]time.Duration, len(pauses))
	m.Run()
}

func noise(seed byte, n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p)
	return p
}

// sampleDisk has noise, text and zeros at odd offsets, and a size that is no multiple of any chunk or cluster over 512.
func sampleDisk() []byte {
	content := make([]byte, 2<<20+300<<10+3*512)
	copy(content, noise(1, 70_000))
	for at := 300_001; at < 700_000; {
		at += copy(content[at:], fmt.Sprintf("line at %d\n", at))
	}
	copy(content[2<<20-1000:], noise(2, 9000))
	copy(content[len(content)-700:], noise(3, 700))
	return content
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// writeFile gives every file a misleading name.
func writeFile(t testing.TB, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk.vmdk.gz")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// convert returns the path of content in another format.
func convert(t testing.TB, content []byte, format string, flags ...string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk.raw")
	args := append([]string{"convert", "-f", "raw", "-O", format}, flags...)
	testenv.Run(t, "qemu-img", append(args, writeFile(t, content), path)...)
	return path
}

func sha256Of(content []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(content)) }

// outcome is what an import gave.
type outcome struct {
	chunks map[int64]image.Digest
	info   Info
	err    error
}

func drain(ctx context.Context, s *Source, err error, chunkSize int) outcome {
	if err != nil {
		return outcome{err: err}
	}
	o, last := outcome{chunks: map[int64]image.Digest{}}, int64(-1)
	o.info, o.err = s.Read(ctx, chunkSize, func(c Chunk) error {
		if plain, err := image.Decode(c.Digest, c.Stored); err != nil {
			return err
		} else if len(plain) != chunkSize || c.Index <= last {
			return fmt.Errorf("chunk %d has %d bytes and follows %d", c.Index, len(plain), last)
		}
		o.chunks[c.Index], last = c.Digest, c.Index
		return nil
	})
	if err := s.Close(); err != nil {
		o.err = err
	}
	return o
}

func importFile(t testing.TB, path string, o Options) outcome {
	s, err := OpenFile(t.Context(), path, o)
	return drain(t.Context(), s, err, testChunkSize)
}

func importURL(t testing.TB, url string, o Options) outcome {
	s, err := OpenURL(t.Context(), url, o)
	return drain(t.Context(), s, err, testChunkSize)
}

// serve returns a signed URL, whose secrets no message may hold.
func serve(t testing.TB, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return sign(server.URL)
}

func sign(base string) string {
	return strings.Replace(base, "://", "://SECRETuser:SECRETword@", 1) + "/disk.img?signature=SECRET#SECRET"
}

func withLength(content []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", fmt.Sprint(len(content)))
		_, _ = w.Write(content)
	}
}

func withoutLength(content []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		_ = http.NewResponseController(w).Flush()
		_, _ = w.Write(content)
	}
}

// everyWay imports content from a file, a reader, and servers that do and do not state its length.
func everyWay(t *testing.T, content []byte, o Options, check func(*testing.T, outcome)) {
	t.Helper()
	t.Run("file", func(t *testing.T) { check(t, importFile(t, writeFile(t, content), o)) })
	t.Run("length", func(t *testing.T) { check(t, importURL(t, serve(t, withLength(content)), o)) })
	t.Run("reader", func(t *testing.T) {
		s, err := OpenReader(t.Context(), "input", bytes.NewReader(content), -1, o)
		check(t, drain(t.Context(), s, err, testChunkSize))
	})
	t.Run("no length", func(t *testing.T) { check(t, importURL(t, serve(t, withoutLength(content)), o)) })
}

func chunksOf(content []byte, chunkSize int) map[int64]image.Digest {
	chunks := map[int64]image.Digest{}
	for at := 0; at < len(content); at += chunkSize {
		plain := make([]byte, chunkSize)
		copy(plain, content[at:])
		if bytes.Count(plain, []byte{0}) != chunkSize {
			chunks[int64(at/chunkSize)] = image.Sum(plain)
		}
	}
	return chunks
}

func imported(format string, content []byte) func(*testing.T, outcome) {
	want := chunksOf(content, testChunkSize)
	return func(t *testing.T, o outcome) {
		t.Helper()
		if o.err != nil {
			t.Fatal(o.err)
		}
		if o.info.Format != format || o.info.Size != int64(len(content)) || !maps.Equal(o.chunks, want) {
			t.Fatalf("got %+v in %d chunks, want %d bytes of %s in %d", o.info, len(o.chunks), len(content), format, len(want))
		}
	}
}

// refused expects a permanent fault whose message names the cause.
func refused(reason Reason, cause string) func(*testing.T, outcome) {
	return failed(reason, cause, true)
}

func failed(reason Reason, cause string, permanent bool) func(*testing.T, outcome) {
	return func(t *testing.T, o outcome) {
		t.Helper()
		e, ok := errors.AsType[*Error](o.err)
		if !ok {
			t.Fatalf("got %v, want %s", o.err, reason)
		}
		// A temporary path holds the test's name, which must not pass for the cause.
		_, message, _ := strings.Cut(e.Error(), " ")
		if e.Reason != reason || e.Permanent() != permanent || !strings.Contains(message, cause) {
			t.Fatalf("got %s (permanent: %v): %v\nwant %s (%v): %s", e.Reason, e.Permanent(), e, reason, permanent, cause)
		}
		for err := o.err; err != nil; err = errors.Unwrap(err) {
			if strings.Contains(err.Error(), "SECRET") {
				t.Fatalf("a secret shows in: %v", err)
			}
		}
	}
}
