package overlay

import (
	"context"
	"errors"
	"fmt"
	"syscall"
)

// Scrub reads all of the map and the data. It mends the map where a copy allows that, and enters other damage in Damage.
func (o *Overlay) Scrub(ctx context.Context, pace Pace) error {
	f := o.files
	if err := f.scrubMap(ctx); err != nil {
		return o.unlessClosed(err)
	}
	buffer := make([]byte, leafBytes)
	return o.walk(ctx, func(off int64) (int64, error) {
		n, kind, err := f.sectors.treeRun(off, o.Size()-off, nil)
		if errors.Is(err, syscall.EIO) { // of a node, which covers this leaf at least
			n = min(leafBytes-off%leafBytes, o.Size()-off)
			f.damage.add(span{off, off + n})
			return n, nil
		}
		if err != nil || kind == unwritten || kind == zeroed || kind == legacy {
			return n, err
		}
		if kind != summed {
			return o.noteDamage(ctx, off, n)
		}
		if err := pace(ctx, int(n)); err != nil {
			return 0, err
		}
		defer f.evict(span{off, off + n}) // or the scrub would push out what guests use
		return o.scrubData(ctx, buffer[:n], off)
	})
}

// scrubMap looks at the parts of the map that reads take from memory.
func (f *files) scrubMap(ctx context.Context) error {
	if err := f.committing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer f.committing.Release(1)
	_ = f.mapFile.DropCache() // without it, the scrub sees what reads would
	f.sectors.compareWithFile()
	want, stored := f.sectors.storedHeader()
	if h, copiesDiffer, err := readHeader(f.mapFile); !stored || err == nil && !copiesDiffer && h.ID == want.ID {
		return nil
	}
	return errors.Join(writeHeader(f.mapFile, want), f.mapFile.Sync())
}

// scrubData verifies the start of p, and returns how much that was. A sector that the drive cannot read is damaged too.
func (o *Overlay) scrubData(ctx context.Context, p []byte, off int64) (n int64, err error) {
	if n, _, err = o.files.readRun(p, off); err == nil {
		o.files.damage.remove(span{off, off + n})
		return n, nil
	}
	if damage, ok := errors.AsType[*damageError](err); ok && damage.start > off {
		o.files.damage.remove(span{off, damage.start})
		return damage.start - off, nil
	}
	return o.noteDamage(ctx, off, int64(len(p)))
}

// noteDamage enters the start of a run in Damage, if that holds with no write under way and the cache has nothing newer.
// It returns how much it has looked at.
func (o *Overlay) noteDamage(ctx context.Context, off, limit int64) (n int64, err error) {
	f := o.files
	err = f.exclusively(ctx, func() error {
		var cached bool
		if n, cached, err = o.volume.Extent(off, limit); cached || err != nil {
			return err
		}
		var kind word
		if n, kind, err = f.sectors.run(off, n, nil); err != nil || kind == unwritten || kind == zeroed {
			return err
		}
		bad := span{off, off + n}
		if kind.hasData() {
			_, _, failure := f.readRun(make([]byte, n), off)
			if failure == nil || f.direct.err() != nil {
				return f.direct.err()
			}
			if damage, ok := errors.AsType[*damageError](failure); ok {
				bad, n = damage.span, damage.end-off
			}
		}
		f.damage.add(bad)
		return nil
	})
	return n, err
}

// walk calls step for each run of the volume, whose length step returns, and stores what that changes in the map.
func (o *Overlay) walk(ctx context.Context, step func(off int64) (int64, error)) error {
	f := o.files
	for off := int64(0); off < o.Size(); {
		if err := ctx.Err(); err != nil {
			return err
		}
		n, err := step(off)
		off += n
		if unsynced := f.sectors.unsyncedNodes(); err == nil && (unsynced > maxUnsynced || unsynced > 0 && off == o.Size()) {
			err = f.commitAll(ctx)
		}
		if err != nil {
			return o.unlessClosed(fmt.Errorf("the overlay in %s: %w", o.dir, err))
		}
	}
	return nil
}

// unlessClosed drops the error of background work on an overlay that has been discarded meanwhile.
func (o *Overlay) unlessClosed(err error) error {
	if o.store.find(o.dir) != o {
		return nil
	}
	return err
}
