package source_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"testing"
	"testing/iotest"

	"github.com/paceline-io/paceline/pkg/image/source"
)

func TestReaderIsReadToItsLengthAndNoFurther(t *testing.T) {
	data := bytes.Repeat([]byte("sector: "), 1<<17)
	read := func(r io.Reader) (source.Info, error) {
		s, err := source.OpenReader(t.Context(), "the pipe", r, int64(len(data)), source.Options{Checksum: fmt.Sprintf("sha256:%x", sha256.Sum256(data))})
		if err != nil {
			return source.Info{}, err
		}
		defer s.Close()
		return s.Read(t.Context(), 4096, func(source.Chunk) error { return nil })
	}
	if info, err := read(io.MultiReader(bytes.NewReader(data), iotest.ErrReader(io.ErrNoProgress))); err != nil || info.Size != int64(len(data)) {
		t.Errorf("got %+v, %v", info, err)
	}
	for _, length := range []int{0, len(data) - 512} {
		_, err := read(bytes.NewReader(data[:length]))
		if fault, ok := errors.AsType[*source.Error](err); !ok || fault.Reason != source.SourceTruncated || fault.Permanent() {
			t.Errorf("%d bytes give %v", length, err)
		}
	}
}
