package sparse

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestStreamIsWholeOrRefused(t *testing.T) {
	want := make([]byte, 20<<20+512)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want[1<<20 : 6<<20])
	want[len(want)-1] = 1
	dir := t.TempDir()
	var stream bytes.Buffer
	err := Create(filepath.Join(dir, "source"), func(f *os.File) error {
		return errors.Join(f.Truncate(int64(len(want))), WriteAt(f, want, 0), Send(&stream, f))
	})
	if err != nil || stream.Len() > 6<<20 {
		t.Fatalf("5 MiB of data make a stream of %d bytes (%v)", stream.Len(), err)
	}
	path := filepath.Join(dir, "copy")
	receive := func(stream []byte) error {
		return Create(path, func(f *os.File) error { return Receive(bytes.NewReader(stream), f, func(_, _ int64) {}) })
	}
	if err := receive(stream.Bytes()); err != nil {
		t.Fatal(err)
	}

	for _, at := range []int{0, 8, 17, 25, 28, 1000, stream.Len() - 16} {
		flipped := slices.Clone(stream.Bytes())
		flipped[at] ^= 1
		if receive(flipped) == nil || receive(stream.Bytes()[:at]) == nil {
			t.Errorf("a stream that is changed or cut at byte %d is taken", at)
		}
	}
	left, _ := os.ReadDir(dir)
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) || len(left) != 2 {
		t.Errorf("the copy differs, or the folder holds %v (%v)", left, err)
	}
}
