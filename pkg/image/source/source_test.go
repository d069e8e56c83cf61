package source

import (
	"bytes"
	"context"
	"crypto/sha512"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/image"
)

func TestRaw(t *testing.T) {
	for name, content := range map[string][]byte{
		"sample":       sampleDisk(),
		"one sector":   noise(1, 512),
		"the head":     noise(1, headSize),
		"whole blocks": noise(1, 2*minBlockSize),
		"zeros":        make([]byte, 1<<20),
		"all <":        bytes.Repeat([]byte("<"), 4096),
		"all {":        bytes.Repeat([]byte("{"), 4096),
		"all spaces":   bytes.Repeat([]byte(" "), 4096),
	} {
		t.Run(name, func(t *testing.T) {
			everyWay(t, content, Options{Checksum: sha256Of(content)}, func(t *testing.T, o outcome) {
				imported("raw", content)(t, o)
				if len(o.info.Warnings) != 1 || !strings.Contains(o.info.Warnings[0], "no partition table") {
					t.Errorf("warnings: %q", o.info.Warnings)
				}
			})
		})
	}
}

func TestChunkSizes(t *testing.T) {
	content := sampleDisk()
	for _, path := range []string{writeFile(t, content), convert(t, content, "qcow2", "-c", "-o", "cluster_size=1M")} {
		for _, chunkSize := range []int{image.MinChunkSize, 256 << 10, image.MaxChunkSize} {
			s, err := OpenFile(t.Context(), path, Options{})
			if o := drain(t.Context(), s, err, chunkSize); o.err != nil || !maps.Equal(o.chunks, chunksOf(content, chunkSize)) {
				t.Errorf("%s in chunks of %d differs: %v", o.info.Format, chunkSize, o.err)
			}
		}
	}
}

func sparseFile(t *testing.T, size int64, data map[int64][]byte) string {
	t.Helper()
	path := writeFile(t, nil)
	file := must(os.OpenFile(path, os.O_WRONLY, 0))
	for offset, p := range data {
		must(file.WriteAt(p, offset))
	}
	if err := errors.Join(file.Truncate(size), file.Close()); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestHolesAreSkipped(t *testing.T) {
	const size, far = 100 << 30, 70<<30 + 5*testChunkSize
	data := noise(1, testChunkSize)
	raw := sparseFile(t, size, map[int64][]byte{testChunkSize: data, far: data})
	qcow2 := filepath.Join(t.TempDir(), "sparse")
	testenv.Run(t, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, qcow2)
	want := map[int64]image.Digest{1: image.Sum(data), far / testChunkSize: image.Sum(data)}
	for _, path := range []string{raw, qcow2} {
		blocks := 0 // progress is reported for each block read
		o := importFile(t, path, Options{Progress: func(int64, int64) { blocks++ }})
		if o.err != nil || o.info.Size != size || !maps.Equal(o.chunks, want) || blocks > 100 {
			t.Errorf("%+v: %d chunks from %d blocks, %v", o.info, len(o.chunks), blocks, o.err)
		}
	}
}

func TestChecksumCoversHoles(t *testing.T) {
	path := sparseFile(t, 9<<20+512, map[int64][]byte{3<<20 + 77: noise(1, 5000), 6 << 20: noise(2, 10)})
	content := must(os.ReadFile(path))
	imported("raw", content)(t, importFile(t, path, Options{Checksum: sha256Of(content)}))
}

func TestChecksums(t *testing.T) {
	content := sampleDisk()
	for format, file := range map[string][]byte{"raw": content, "qcow2": must(os.ReadFile(convert(t, content, "qcow2")))} {
		t.Run(format, func(t *testing.T) {
			everyWay(t, file, Options{Checksum: fmt.Sprintf("sha512:%X", sha512.Sum512(file))}, imported(format, content))
			everyWay(t, file, Options{Checksum: sha256Of(file[1:])}, refused(ChecksumMismatch, sha256Of(file)))
		})
	}
	right := sha256Of(content)
	for _, bad := range []string{right[8:], "md5:" + right[7:39], right[:70], right + "00", "sha512" + right[6:], right[:70] + "z"} {
		everyWay(t, content[:512], Options{Checksum: bad}, refused(InvalidChecksum, bad))
	}
}

func TestProgress(t *testing.T) {
	content := sampleDisk()
	qcow2 := must(os.ReadFile(convert(t, content, "qcow2")))
	for name, c := range map[string]struct {
		open  func(context.Context, string, Options) (*Source, error)
		where string
		size  int // at opening
		total int
	}{
		"raw file":         {OpenFile, writeFile(t, content), len(content), len(content)},
		"raw URL":          {OpenURL, serve(t, withLength(content)), len(content), len(content)},
		"raw, no length":   {OpenURL, serve(t, withoutLength(content)), 0, len(content)},
		"qcow2 file":       {OpenFile, writeFile(t, qcow2), len(content), len(qcow2)},
		"qcow2 URL":        {OpenURL, serve(t, withLength(qcow2)), len(content), 2 * len(qcow2)},
		"qcow2, no length": {OpenURL, serve(t, withoutLength(qcow2)), len(content), 2 * len(qcow2)},
	} {
		var last int64
		steps := 0
		s := must(c.open(t.Context(), c.where, Options{Progress: func(done, total int64) {
			if done < last || total != 0 && (total != int64(c.total) || done > total) {
				t.Errorf("%s: %d of %d after %d", name, done, total, last)
			}
			last, steps = done, steps+1
		}}))
		size := s.Size()
		o := drain(t.Context(), s, nil, testChunkSize)
		if o.err != nil || size != int64(c.size) || s.Size() != int64(len(content)) || last != int64(c.total) || steps < 3 {
			t.Errorf("%s: size %d then %d, progress to %d in %d steps, %v", name, size, s.Size(), last, steps, o.err)
		}
	}
}

func TestMissingFiles(t *testing.T) {
	dir := t.TempDir()
	for path, cause := range map[string]string{
		filepath.Join(dir, "absent"):              "no such file",
		filepath.Join(writeFile(t, nil), "below"): "not a directory",
		dir:                                    "is a directory",
		os.DevNull:                             "character device",
		"ftp://me:SECRET@host/disk?key=SECRET": "no such file",
	} {
		refused(SourceNotFound, cause)(t, importFile(t, path, Options{}))
	}
	everyWay(t, nil, Options{}, refused(SourceEmpty, "empty"))
}

func TestFileChangedWhileRead(t *testing.T) {
	for _, size := range []int64{1 << 20, 1<<20 + 100, 9 << 20} {
		path := writeFile(t, noise(1, 2<<20))
		s := must(OpenFile(t.Context(), path, Options{}))
		failure := os.Truncate(path, size)
		failed(SourceChanged, "while it was being read", false)(t, drain(t.Context(), s, failure, testChunkSize))
	}
}

func TestReadStops(t *testing.T) {
	path := writeFile(t, noise(1, 8<<20))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	full := errors.New("the store is full")
	for _, c := range []struct {
		emit func(Chunk) error
		want error
	}{
		{func(Chunk) error { return full }, full},
		{func(Chunk) error { cancel(); return nil }, context.Canceled},
	} {
		s := must(OpenFile(t.Context(), path, Options{}))
		_, err := s.Read(ctx, testChunkSize, c.emit)
		if _, blamed := errors.AsType[*Error](err); blamed || !errors.Is(err, c.want) {
			t.Errorf("got %v, want %v", err, c.want)
		}
		if _, err := s.Read(t.Context(), testChunkSize, func(Chunk) error { return nil }); err == nil {
			t.Error("a second Read gave the rest as a whole image")
		}
		if err := errors.Join(s.Close(), s.Close()); err != nil {
			t.Error(err)
		}
	}
}
