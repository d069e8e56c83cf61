package slots

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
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
	files   []*os.File // the reader's
	release func()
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
	c.Reader, c.release = c.open()
	t.Cleanup(c.release)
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
	return r, sync.OnceFunc(r.Map())
}

// filling returns what a slot is filled with. Its blocks are zeros or, for an odd serial number, the CRC's polynomial, so
// the checksums cannot tell one filling from the next.
func filling(serial uint64) []byte {
	block := make([]byte, blockSize)
	if serial%2 == 1 {
		copy(block, []byte{0xf1, 0x76, 0xec, 0x05, 0x01})
	}
	return bytes.Repeat(block, mappedSlotSize/blockSize)
}

func (c *mappedCache) fill(slot int, serial uint64) Chunk {
	plain, ref := filling(serial), NewRef(slot, serial)
	c.ok(c.writer.Write(ref, image.Sum(plain), plain))
	return Chunk{Ref: ref, Length: mappedSlotSize}
}

// check reads a chunk, and fails the test if that gives wrong bytes.
func (c *mappedCache) check(r *Reader, chunk Chunk) error {
	got := make([]byte, mappedSlotSize)
	err := r.Read(chunk, got, 0, true)
	if err == nil && !bytes.Equal(got, filling(chunk.Ref.Serial())) {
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
	if checksum(7, 0, filling(0)) != checksum(7, 0, filling(1)) {
		t.Fatal("the checksums tell the fillings apart")
	}
	c := newMappedCache(t)
	chunks, reuse := make(chan Chunk), make(chan struct{})
	var reader sync.WaitGroup
	defer reader.Wait()
	defer close(chunks)
	reader.Go(func() {
		for chunk := range chunks {
			c.heatUp(chunk)
			reuse <- struct{}{}
			for c.check(c.Reader, chunk) == nil && !t.Failed() {
				runtime.Gosched()
			}
		}
	})
	for serial := range uint64(500) {
		chunks <- c.fill(0, 1+serial)
		<-reuse
	}
	c.fill(0, 501)
}

func TestFreedSlotIsNotBroughtBack(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		c := newMappedCache(t)
		chunk := c.fill(0, 1)
		c.heatUp(chunk)
		if c.ok(c.writer.Free(0)); c.isMapped(chunk) || isResident(c.mapping.data, 0, blockSize) {
			t.Error("a read has faulted it in")
		}
	})
}

// mappingsOfData counts the process's mappings of the data file, once those that were given up are gone.
func (c *mappedCache) mappingsOfData() int {
	synctest.Wait()
	maps, err := os.ReadFile("/proc/self/maps")
	c.ok(err)
	return strings.Count(string(maps), c.path(DataName))
}

func TestLastReaderEndsTheMapping(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		c := newMappedCache(t)
		_, release := c.open()
		c.release()
		before := c.mappingsOfData()
		if release(); before != 1 || c.mappingsOfData() != 0 {
			t.Errorf("there are %d mappings before and %d after", before, c.mappingsOfData())
		}
	})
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
		if n := c.mappingsOfData(); n != 1 {
			t.Errorf("there are %d mappings", n)
		}
	})
}
