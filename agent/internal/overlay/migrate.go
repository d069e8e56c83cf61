package overlay

import (
	"bytes"
	"context"

	"github.com/paceline-io/paceline/pkg/disk"
)

// Pace waits until background work may read so many more bytes.
type Pace func(ctx context.Context, n int) error

// Migrate gives checksums to what the overlay holds in format version 1, while it is in use. It may be interrupted at any
// point, and the next call goes on from there. It does nothing for an overlay that never had that format.
func (o *Overlay) Migrate(ctx context.Context, pace Pace) error {
	f := o.files
	if !f.header.hasBitmap() {
		return nil
	}
	buffer := make([]byte, leafBytes)
	return o.walk(ctx, func(off int64) (n int64, err error) {
		if n, kind, err := f.sectors.treeRun(off, o.Size()-off, nil); err != nil || kind != legacy {
			return n, err
		}
		var read int
		if err := f.exclusively(ctx, func() error { n, read, err = f.migrateRun(off, buffer); return err }); err != nil {
			return 0, err
		}
		return n, pace(ctx, read)
	})
}

// migrateRun enters the start of a run of the bitmap in the tree. It returns its length, and how much it has read.
func (f *files) migrateRun(off int64, buffer []byte) (n int64, read int, err error) {
	n, kind, err := f.sectors.treeRun(off, f.sectors.size()-off, nil)
	if err != nil || kind != legacy {
		return n, 0, err
	}
	if n, kind, err = f.sectors.bitmap.run(off, n); err != nil {
		return 0, 0, err
	}
	if kind != legacy {
		return n, 0, f.sectors.markAll(span{off, off + n}, kind)
	}
	// Version 1 does not tell a trim from a write.
	if hole := disk.HoleAt(f.data, off) &^ (disk.SectorSize - 1); hole >= min(n, leafBytes) {
		n = min(n, hole)
		return n, 0, f.sectors.markAll(span{off, off + n}, zeroed)
	}
	n = min(n, leafBytes-off%leafBytes)
	data := buffer[:n]
	if err := f.readData(data, off); err != nil {
		return 0, 0, err
	}
	f.evict(span{off, off + n})
	if bytes.Count(data, []byte{0}) == len(data) {
		return n, len(data), f.sectors.markAll(span{off, off + n}, zeroed)
	}
	return n, len(data), f.sectors.markSums(off, f.sectors.seed.words(data, off))
}
