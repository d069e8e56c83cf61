package overlay

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

// Overlay is one volume's writes. It is safe for concurrent use. Offsets and lengths are multiples of 512.
type Overlay struct {
	store  *Store
	dir    string
	files  *files
	volume *nvcache.Volume
	size   atomic.Int64
	// growing admits one call of Grow at a time.
	growing *semaphore.Weighted
	// touched is false while the volume is open and has never been written. Reads then take no lock.
	touched atomic.Bool
	// unflushed counts the bytes written since the last flush.
	unflushed atomic.Int64
}

// Size returns the volume's size in bytes.
func (o *Overlay) Size() int64 { return o.size.Load() }

func (o *Overlay) check(off, n int64) error { return checkRange(off, n, o.Size()) }

func checkRange(off, n, size int64) error {
	if off < 0 || n < 0 || n > size-off || (off|n)%disk.SectorSize != 0 {
		return fmt.Errorf("%d bytes at offset %d are not whole sectors within a volume of %d bytes", n, off, size)
	}
	return nil
}

// Write stores p. Once it has returned, p survives a killed process.
func (o *Overlay) Write(ctx context.Context, p []byte, off int64) error {
	n := int64(len(p))
	if err := cmp.Or(o.check(off, n), o.files.direct.err()); err != nil {
		return err
	}
	o.touched.Store(true)
	unflushed := o.unflushed.Add(n)
	if o.files.direct.policy.admits(n, unflushed) && o.writeDirectly(ctx, p, off) {
		return nil
	}
	return o.replaced(span{off, off + n}, o.volume.Write(ctx, p, off))
}

// Zero is a Write of zeros that takes no space, and gives back what the range took.
func (o *Overlay) Zero(ctx context.Context, off, n int64) error {
	if err := cmp.Or(o.check(off, n), o.files.direct.err()); err != nil {
		return err
	}
	o.touched.Store(true)
	return o.replaced(span{off, off + n}, o.volume.Zero(ctx, off, n))
}

// replaced passes on the outcome of a write, after which its range is no longer damaged.
func (o *Overlay) replaced(s span, err error) error {
	if err == nil {
		o.files.damage.remove(s)
	}
	return err
}

// Flush makes the writes that have returned survive power loss. It fails for as long as one of them is lost.
func (o *Overlay) Flush(ctx context.Context) error {
	o.unflushed.Store(0)
	if err := o.volume.Flush(ctx); err != nil {
		return err
	}
	defer o.store.countCommit(o.store.clock.Now())
	if err := o.files.commitDirect(ctx); err != nil {
		return err
	}
	return o.checkLosses()
}

// Discard destroys the overlay: it forgets the cached writes for good and closes the files. The caller then removes the
// folder. After a crash in between, Attach refuses what is left.
func (o *Overlay) Discard() error {
	if o.store.find(o.dir) != o {
		return nil
	}
	if err := removeMap(o.store.disk, o.dir); err != nil {
		return err
	}
	if err := o.store.cache.Discard(o.files.header.ID); err != nil {
		return err
	}
	return o.close()
}

func (o *Overlay) close() error {
	o.touched.Store(true) // sends reads to the cache, which refuses them
	o.store.mu.Lock()
	open := o.store.open[o.dir] == o
	if open {
		delete(o.store.open, o.dir)
	}
	o.store.mu.Unlock()
	if !open {
		return nil
	}
	return o.files.close()
}
