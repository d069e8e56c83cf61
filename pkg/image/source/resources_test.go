package source

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"testing"
)

func TestSolidBlocksAreReleased(t *testing.T) {
	const blocks = 8
	var files []packed
	for i := range 2 * blocks {
		files = append(files, packed{fmt.Sprintf("a%02d", i), make([]byte, 1<<20+1)})
	}
	content := partitionedDisk()
	path := writeFile(t, pack(t, "7z a -t7z -mx=1 -ms=2f OUT", append(files, packed{"z", content})...))

	// Each decoder that is kept is a process with a pipe.
	before := len(must(os.ReadDir("/dev/fd")))
	s := must(OpenFile(t.Context(), path, Options{}))
	if opened := len(must(os.ReadDir("/dev/fd"))) - before; opened > blocks {
		t.Errorf("%d files are open after %d blocks", opened, blocks)
	}
	imported("raw", content)(t, drain(t.Context(), s, nil, testChunkSize))
}

// sparseMember returns a tar entry in GNU's sparse format 1.0. extents is its list of the data's offsets and lengths.
func sparseMember(name string, size int64, extents string, data []byte) []byte {
	stored := append(wholeSectors([]byte(extents), 0), data...)
	// The library does not write records of this prefix.
	records := map[string]string{"GNU.SPARSE.major": "1", "GNU.SPARSE.minor": "0", "GNU.SPARSE.realsize": fmt.Sprint(size)}
	member := entry(&tar.Header{Name: name, Size: int64(len(stored)), PAXRecords: records}, stored)
	return bytes.Replace(member, []byte("GNU.SPARSE"), []byte("GNU.sparse"), len(records))
}

func TestTooManyHolesAreNoDamage(t *testing.T) {
	const count = 300_000
	extents := fmt.Sprintln(count) + string(bytes.Repeat([]byte("0\n0\n"), count))
	archive := append(sparseMember("disk.raw", 1<<20, extents, nil), make([]byte, 1024)...)
	everyWay(t, archive, Options{}, refused(SourceTooLarge, "list of holes"))
}

// onRead calls a function when a reader has got as far as it.
type onRead func()

func (f onRead) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}

func TestPassingOverHolesIsInterrupted(t *testing.T) {
	// The inner archive has a note of 60 TiB, of which only the first and the last bytes are stored.
	const size = 60 << 40
	var inner bytes.Buffer
	if err := tar.NewWriter(&inner).WriteHeader(&tar.Header{Name: "notes.txt", Size: size - 1<<20}); err != nil {
		t.Fatal(err)
	}
	start := padded(inner.Bytes(), 4*headSize)
	archive := sparseMember("vm.ova", size, fmt.Sprintf("2\n0\n%d\n%d\n512\n", len(start), size-512), slices.Concat(start, make([]byte, 512)))

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	input := io.MultiReader(bytes.NewReader(archive[:len(archive)-512]), onRead(cancel))
	if _, err := OpenReader(ctx, "input", input, -1, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
