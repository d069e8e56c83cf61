package slots_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"path"
	"testing"

	"github.com/paceline-io/paceline/internal/nodecache/slots"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	dir      = "cache"
	slotSize = 16 << 10
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// cache is a file of slots, with its two files open a second time.
type cache struct {
	*slots.File
	index, data disk.File
}

func newCache(t *testing.T) (c cache) {
	fs := disk.NewMemory()
	var err error
	c.File, err = slots.Create(fs, dir, slotSize)
	must(t, err)
	c.index, err = fs.Open(path.Join(dir, slots.IndexName))
	must(t, err)
	c.data, err = fs.Open(path.Join(dir, slots.DataName))
	must(t, err)
	return c
}

// fill puts noise of some length in a slot.
func (c cache) fill(t *testing.T, slot int, serial byte, length int) (slots.Chunk, []byte) {
	plain := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{serial}).Read(plain)
	chunk := slots.Chunk{Ref: slots.NewRef(slot, uint64(serial)), Length: length}
	must(t, c.Write(chunk.Ref, image.Sum(plain), plain))
	return chunk, plain
}

func TestAnyRangeReadsBack(t *testing.T) {
	c, random := newCache(t), rand.New(rand.NewPCG(1, 1))
	for slot, length := range []int{1, 4095, 4097, slotSize} {
		chunk, plain := c.fill(t, slot, 1, length)
		for range 100 {
			off := random.IntN(length)
			got := make([]byte, 1+random.IntN(length-off))
			if err := c.Read(chunk, got, off, true); err != nil || !bytes.Equal(got, plain[off:][:len(got)]) {
				t.Fatalf("%d bytes at %d of %d are wrong: %v", len(got), off, length, err)
			}
		}
	}
}

func TestNoSingleDamageGivesWrongBytes(t *testing.T) {
	c := newCache(t)
	chunk, plain := c.fill(t, 0, 1, slotSize)
	refused := 0
	for _, file := range []disk.File{c.index, c.data} {
		size, err := file.Size()
		must(t, err)
		for off := int64(0); off < size; off += 1 + size/200 {
			var b [1]byte
			_, err := file.ReadAt(b[:], off)
			must(t, err)
			_, err = file.WriteAt([]byte{b[0] ^ 0x10}, off)
			must(t, err)
			got := make([]byte, slotSize)
			if err := c.Read(chunk, got, 0, true); errors.Is(err, slots.ErrMismatch) {
				refused++
			} else if err != nil || !bytes.Equal(got, plain) {
				t.Fatalf("a flipped bit at %d of %d gives wrong bytes or %v", off, size, err)
			}
			_, err = file.WriteAt(b[:], off)
			must(t, err)
		}
	}
	if refused == 0 {
		t.Error("no damage was noticed")
	}
}

func TestWhatASlotDoesNotHoldIsRefused(t *testing.T) {
	c := newCache(t)
	replaced, _ := c.fill(t, 0, 1, slotSize)
	present, _ := c.fill(t, 0, 2, slotSize)
	freed, _ := c.fill(t, 1, 3, slotSize)
	must(t, c.Free(1))
	swapped, plain := c.fill(t, 2, 4, slotSize)
	_, err := c.data.WriteAt(plain[4096:8192], 2*slotSize)
	must(t, err)
	cut, _ := c.fill(t, 3, 5, slotSize)
	must(t, c.data.Truncate(3*slotSize+100))

	for name, test := range map[string]struct {
		chunk slots.Chunk
		off   int
	}{
		"an earlier filling":         {replaced, 0},
		"a freed slot":               {freed, 0},
		"a block in another's place": {swapped, 0},
		"a slot that was cut short":  {cut, 0},
		"a slot beyond the files":    {slots.Chunk{Ref: slots.NewRef(slots.Limit-1, 1), Length: slotSize}, 0},
		"another length":             {slots.Chunk{Ref: present.Ref, Length: slotSize / 2}, 0},
		"a length beyond the slot":   {slots.Chunk{Ref: present.Ref, Length: 2 * slotSize}, slotSize},
		"a range beyond the chunk":   {present, slotSize - 1},
		"a negative offset":          {present, -512},
	} {
		if err := c.Read(test.chunk, make([]byte, 512), test.off, true); !errors.Is(err, slots.ErrMismatch) {
			t.Errorf("%s gives %v", name, err)
		}
	}
}

// interrupted calls a function once, after it has been read.
type interrupted struct {
	io.ReaderAt
	then func()
}

func (r *interrupted) ReadAt(p []byte, off int64) (int, error) {
	n, err := r.ReaderAt.ReadAt(p, off)
	if r.then != nil {
		r.then()
		r.then = nil
	}
	return n, err
}

func TestSlotReusedDuringARead(t *testing.T) {
	for _, during := range []string{slots.IndexName, slots.DataName} {
		c := newCache(t)
		chunk, plain := c.fill(t, 0, 1, slotSize)
		files := map[string]*interrupted{slots.IndexName: {ReaderAt: c.index}, slots.DataName: {ReaderAt: c.data}}
		reader, err := slots.NewReader(files[slots.IndexName], files[slots.DataName])
		must(t, err)
		files[during].then = func() { c.fill(t, 0, 2, slotSize) }
		got := make([]byte, slotSize)
		if err := reader.Read(chunk, got, 0, true); err == nil && !bytes.Equal(got, plain) || files[during].then != nil {
			t.Errorf("reuse after reading %s gives the other chunk, or did not happen", during)
		}
	}
}

func TestScanSkipsFreeAndDamagedRecords(t *testing.T) {
	c := newCache(t)
	c.fill(t, 0, 1, slotSize)
	c.fill(t, 1, 2, slotSize)
	want, plain := c.fill(t, 5, 3, 100)
	must(t, c.Free(1))
	_, err := c.index.WriteAt([]byte("damage"), 30) // in the digest of slot 0
	must(t, err)
	found := map[image.Digest]slots.Chunk{}
	must(t, c.Scan(func(digest image.Digest, chunk slots.Chunk) { found[digest] = chunk }))
	if len(found) != 1 || found[image.Sum(plain)] != want {
		t.Errorf("found %v", found)
	}
}

func TestForeignLabelIsRefused(t *testing.T) {
	for _, label := range []string{"", "PLCACHE\x00\x02\x00\x00\x00\x00\x00\x04\x00", "PLCACHE\x00\x01\x00\x00\x00\x00\x00\x00\x00", "something else altogether"} {
		if _, err := slots.NewReader(bytes.NewReader([]byte(label)), bytes.NewReader(nil)); err == nil {
			t.Errorf("the label %q is accepted", label)
		}
	}
}
