package slots

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

const mappedSlotSize = 64 << 10

// mappedCache is a node cache on a real file system, as the agent and the mounter have it.
type mappedCache struct {
	*testing.T
	dir    string
	writer *File
	*Reader
	files []*os.File // the reader's
}

func (c *mappedCache) ok(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func newMappedCache(t *testing.T) *mappedCache {
	c := &mappedCache{T: t, dir: t.TempDir()}
	fs, err := disk.Dir(c.dir)
	c.ok(err)
	c.writer, err = Create(fs, "cache", mappedSlotSize)
	c.ok(err)
	t.Cleanup(func() { c.ok(c.writer.Close()) })
	var release func()
	c.Reader, release = c.open()
	t.Cleanup(release)
	return c
}

func (c *mappedCache) path(name string) string { return filepath.Join(c.dir, "cache", name) }

func (c *mappedCache) open() (_ *Reader, release func()) {
	for _, name := range []string{IndexName, DataName} {
		file, err := os.Open(c.path(name))
		c.ok(err)
		c.Cleanup(func() { _ = file.Close() })
		c.files = append(c.files, file)
	}
	r, err := NewReader(c.files[len(c.files)-2], c.files[len(c.files)-1])
	c.ok(err)
	return r, r.Map()
}

// fill sets every byte of a slot to its serial number.
func (c *mappedCache) fill(slot int, serial byte) Chunk {
	plain, ref := bytes.Repeat([]byte{serial}, mappedSlotSize), NewRef(slot, uint64(serial))
	c.ok(c.writer.Write(ref, image.Sum(plain), plain))
	return Chunk{Ref: ref, Length: mappedSlotSize}
}

// check reads the end of a chunk, and fails the test if that gives wrong bytes.
func (c *mappedCache) check(r *Reader, chunk Chunk) error {
	got := make([]byte, 2*blockSize)
	err := r.Read(chunk, got, mappedSlotSize-len(got), true)
	if err == nil && bytes.Count(got, []byte{byte(chunk.Ref.Serial())}) != len(got) {
		c.Errorf("filling %d has wrong bytes", chunk.Ref.Serial())
	}
	return err
}

func (c *mappedCache) heatUp(chunk Chunk) {
	for range hotAfter + 1 {
		c.ok(c.check(c.Reader, chunk))
	}
}

// isMapped reports whether a chunk can be read with no system call on the files.
func (c *mappedCache) isMapped(chunk Chunk) bool {
	return c.mapping.read(c.Reader, chunk, make([]byte, blockSize), 0, make([]byte, sumsAt))
}

func TestHotSlotsAreReadFromMemoryThatReadersShare(t *testing.T) {
	c := newMappedCache(t)
	hot, cold := c.fill(3, 1), c.fill(4, 2)
	second, release := c.open()
	c.heatUp(hot)
	for _, file := range c.files {
		c.ok(file.Close())
	}
	if err := c.check(second, hot); err != nil {
		t.Errorf("a slot that another reader has made hot needs the files: %v", err)
	}
	release()
	c.ok(c.check(c.Reader, hot))
	if c.check(c.Reader, cold) == nil {
		t.Error("a cold slot was read from the mapping")
	}
}

func TestMappedSlotThatChangesIsAMiss(t *testing.T) {
	for name, change := range map[string]func(*mappedCache){
		"data cut off":  func(c *mappedCache) { c.ok(os.Truncate(c.path(DataName), 0)) },
		"index cut off": func(c *mappedCache) { c.ok(os.Truncate(c.path(IndexName), 0)) },
		"freed":         func(c *mappedCache) { c.ok(c.writer.Free(3)) },
		"reused":        func(c *mappedCache) { c.fill(3, 2) },
		"damaged": func(c *mappedCache) {
			_, err := c.writer.dataFile.WriteAt([]byte{9}, 4*mappedSlotSize-1)
			c.ok(err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			testenv.InVirtualTime(t, func(t *testing.T) { // so that the slot stays trusted
				c := newMappedCache(t)
				chunk := c.fill(3, 1)
				if c.heatUp(chunk); !c.isMapped(chunk) {
					t.Fatal("the slot is not mapped")
				}
				change(c)
				if err := c.check(c.Reader, chunk); !errors.Is(err, ErrMismatch) {
					t.Errorf("got %v", err)
				}
			})
		})
	}
}

func TestMappedReadsRaceReuse(t *testing.T) {
	c := newMappedCache(t)
	chunks := make(chan Chunk)
	var reader sync.WaitGroup
	defer reader.Wait()
	defer close(chunks)
	reader.Go(func() {
		for chunk := range chunks {
			for range 20 {
				_ = c.check(c.Reader, chunk)
			}
		}
	})
	for i := range 500 {
		chunks <- c.fill(0, byte(1+i%255))
	}
}

func TestSlotThatIsNotInMemoryIsNotMapped(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		c := newMappedCache(t)
		chunk := c.fill(0, 1)
		c.heatUp(chunk)
		c.ok(c.writer.Trim(0, 1)) // the one way to drop a page that every file system obeys
		time.Sleep(trustFor)
		for range 3 * hotAfter {
			if c.isMapped(chunk) {
				t.Fatal("it was read from the mapping")
			}
		}
	})
}

func TestPageTablesAreBoundedAndRenewed(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		c := newMappedCache(t)
		early, late := c.fill(0, 1), c.fill(maxTables*tableSpan/mappedSlotSize+1, 2)
		if !c.mapping.reserveTables(0, maxTables*tableSpan) {
			t.Fatal("the bound is lower than it says")
		}
		c.heatUp(early)
		if c.heatUp(late); !c.isMapped(early) || c.isMapped(late) {
			t.Errorf("with all page tables in use, mapped is %v within them and %v beyond", c.isMapped(early), c.isMapped(late))
		}
		time.Sleep(renewAfter + time.Second)
		c.heatUp(late)
		if c.heatUp(late); !c.isMapped(late) {
			t.Error("the slots that are hot now never get page tables")
		}
	})
}
