package foreign

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

// edited is an image with some bytes replaced. The images are too large and too empty to be mutated whole.
type edited struct {
	image []byte
	edits map[int64]byte
}

func (e edited) ReadAt(p []byte, offset int64) (int, error) {
	n, err := bytes.NewReader(e.image).ReadAt(p, offset)
	for at, b := range e.edits {
		if at >= offset && at < offset+int64(n) {
			p[at-offset] = b
		}
	}
	return n, err
}

// recording notes the start of each read, which is where the fields are.
type recording struct {
	io.ReaderAt
	starts []int64
}

func (r *recording) ReadAt(p []byte, offset int64) (int, error) {
	r.starts = append(r.starts, offset)
	return r.ReaderAt.ReadAt(p, offset)
}

func FuzzInspect(f *testing.F) {
	dir := f.TempDir()
	raw, path := filepath.Join(dir, "raw"), filepath.Join(dir, "image")
	if err := os.WriteFile(raw, bytes.Repeat([]byte("data"), 1<<15), 0o600); err != nil {
		f.Fatal(err)
	}
	var images [][]byte
	var starts [][]int64
	for i, flags := range [][]string{
		{"vmdk"}, {"vmdk", "-o", "subformat=streamOptimized"}, {"vdi"}, {"vpc", "-o", "force_size=on"}, {"vhdx", "-o", "block_size=1M"},
	} {
		testenv.Run(f, "qemu-img", slices.Concat([]string{"convert", "-f", "raw", "-O"}, flags, []string{raw, path})...)
		image, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		r := &recording{ReaderAt: bytes.NewReader(image)}
		if size, err := Detect(image).Inspect(f.Context(), r, int64(len(image))); size != 4<<15 || err != nil {
			f.Fatalf("%v: %d bytes, %v", flags, size, err)
		}
		Detect(image).HasPendingLog(r)
		images, starts = append(images, image), append(starts, r.starts)
		f.Add(uint8(i), uint32(0), []byte{0, 20, 0, 0xff})
		f.Add(uint8(i), uint32(70000), []byte{})
	}

	// Each edit is four bytes: which read, an offset from its start, and the new byte.
	f.Fuzz(func(t *testing.T, which uint8, cut uint32, edits []byte) {
		image, starts := images[int(which)%len(images)], starts[int(which)%len(images)]
		e := edited{image[:len(image)-int(cut)%len(image)], map[int64]byte{}}
		for ; len(edits) >= 4; edits = edits[4:] {
			e.edits[starts[int(edits[0])%len(starts)]+int64(le.Uint16(edits[1:])%1024)] = edits[3]
		}
		Detect(image).HasPendingLog(e)
		_, err := Detect(image).Inspect(t.Context(), e, int64(len(e.image)))
		is := func(class error) bool { return errors.Is(err, class) }
		if err != nil && !slices.ContainsFunc([]error{ErrDamaged, ErrTruncated, ErrExternal, ErrUnsupported}, is) {
			t.Fatal(err)
		}
	})
}
