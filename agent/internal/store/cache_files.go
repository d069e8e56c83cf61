package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/nodecache/slots"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// writeBackAfter is how long a new chunk stays in memory alone. That leaves the drive to a rollout's reads, and is
	// well before the kernel would write the file out, which by default is after 30 s.
	writeBackAfter = 10 * time.Second
	// maxDirty bounds the slots that wait for that. Further ones are left to the kernel.
	maxDirty = 1 << 16
)

// cacheFiles is one generation of the cache's files. The lists are guarded by Cache.mu.
type cacheFiles struct {
	*slots.File
	replaced chan struct{}

	unused []int // free slots below end
	end    int
	dirty  []dirtySlot // the oldest first
}

type dirtySlot struct {
	slot  int
	since time.Duration
}

func (f *cacheFiles) takeSlot() (slot int) {
	if last := len(f.unused) - 1; last >= 0 {
		slot, f.unused = f.unused[last], f.unused[:last]
		return slot
	}
	f.end++
	return f.end - 1
}

func (f *cacheFiles) markDirty(slot int, now time.Duration) {
	if len(f.dirty) < maxDirty {
		f.dirty = append(f.dirty, dirtySlot{slot, now})
	}
}

// free empties slots that no chunk has, and lets them be filled again. It returns the first error, since a failing
// disk gives the same for thousands.
func (c *Cache) free(files *cacheFiles, freed []int) (err error) {
	if len(freed) == 0 {
		return nil
	}
	for _, slot := range freed {
		err = cmp.Or(err, files.Free(slot))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if files != c.files { // they were closed meanwhile
		return nil
	}
	files.unused = append(files.unused, freed...)
	return err
}

// recover takes up the chunks that the files hold. Anything else in the folder's place is removed by SetChunkSize.
func (c *Cache) recover() {
	file, err := slots.Open(c.fs, c.dir)
	if err != nil {
		return
	}
	files := &cacheFiles{File: file, replaced: make(chan struct{})}
	c.files, c.slotSize = files, file.SlotSize()
	var freed []int
	// A crash may have left data in a slot without a record. Failing to trim it, or to scan the rest, loses only space.
	trimUpTo := func(slot int) { _ = file.Trim(files.end, slot-files.end) }
	_ = file.Scan(func(digest image.Digest, chunk slots.Chunk) {
		slot := chunk.Ref.Slot()
		for trimUpTo(slot); files.end < slot; files.end++ {
			files.unused = append(files.unused, files.end)
		}
		files.end, c.serial = slot+1, max(c.serial, chunk.Ref.Serial())
		if c.chunks[digest] != nil {
			freed = append(freed, slot)
			return
		}
		c.chunks[digest] = &cached{chunk, unverified}
		freed = append(freed, c.drop(c.index.Add(digest, int64(c.slotSize), 0))...)
	})
	trimUpTo(max(files.end, file.Slots()))
	_ = c.free(files, freed)
}

// SetChunkSize makes empty files unless there are sound ones for chunks of this size. With 0, the size stays. After an
// error the cache holds nothing, and Sweep tries again.
func (c *Cache) SetChunkSize(size int) error {
	_ = c.replacing.Acquire(context.Background(), 1) // fails only with its context
	defer c.replacing.Release(1)
	c.mu.Lock()
	old := c.files
	size = cmp.Or(size, c.slotSize)
	c.mu.Unlock()
	if size == 0 || old != nil && old.SlotSize() == size && old.Intact(c.fs, c.dir) {
		return nil
	}

	c.replace(nil, size)
	file, err := slots.Create(c.fs, c.dir, size)
	if err != nil {
		return fmt.Errorf("making the node cache: %w", err)
	}
	c.replace(&cacheFiles{File: file, replaced: make(chan struct{})}, size)
	return nil
}

// replace forgets every chunk and closes the present files. Serial numbers go on, so no old Ref fits the new files.
func (c *Cache) replace(files *cacheFiles, slotSize int) {
	c.mu.Lock()
	old := c.files
	for digest := range c.chunks {
		c.remove(digest)
	}
	c.files, c.slotSize = files, slotSize
	c.fit()
	c.mu.Unlock()
	if old != nil {
		close(old.replaced)
		_ = old.Close() // nothing in them is owed to anybody
	}
}

// Close closes the files and leaves them as they are.
func (c *Cache) Close() { c.replace(nil, 0) }

// Share returns the files for another process to read, and a channel that is closed when they are no longer used.
func (c *Cache) Share() (*slots.File, <-chan struct{}, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.files == nil {
		return nil, nil, errors.New("the node cache has no files")
	}
	return c.files.File, c.files.replaced, nil
}

// WriteBack writes new chunks to the drive one at a time, and leaves the drive idle for as long as each took. The
// kernel would write them in one burst, which a guest's flush would have to wait behind. It is meant to be called every
// few seconds.
func (c *Cache) WriteBack(ctx context.Context) {
	// Sleeping is coarse, so short rests are taken together.
	const leastRest = time.Millisecond
	for rest := time.Duration(0); ctx.Err() == nil; {
		files, slot, ok := c.nextDirty()
		if !ok {
			return
		}
		began := time.Now()
		files.WriteBack(slot)
		if rest += time.Since(began); rest >= leastRest {
			wake.Sleep(ctx, rest)
			rest = 0
		}
	}
}

func (c *Cache) nextDirty() (_ *cacheFiles, slot int, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.files
	if f == nil || len(f.dirty) == 0 || c.now()-f.dirty[0].since < writeBackAfter {
		return nil, 0, false
	}
	slot, f.dirty = f.dirty[0].slot, f.dirty[1:]
	return f, slot, true
}
