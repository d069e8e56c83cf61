package overlay

import (
	"context"
	"errors"
)

// A direct write skips the write cache, and so reaches the disk once. It goes in this order:
//
//  1. Claim the range, which keeps the destager and other direct writes out of it.
//  2. Check that the volume has written none of it. The map never forgets a sector, so no record in the log can then be
//     older than this write, and none can replay over it.
//  3. Write the data, and mark it in memory. Reads see it from here on.
//  4. Put an entry in the journal. It survives a killed process from here on, and returns.
//
// A commit later syncs the data, and then the map. Until then the map on the drive lacks the write, so a loss of power
// leaves the image's bytes and never a hole.

// maxDirect bounds a direct write, and so the memory that replaying its entry takes.
const maxDirect = 32 << 20

// directPolicy says which writes may go directly, and when they are committed. Flushing a direct write takes two syncs
// or three, where the log takes one, so a guest that flushes often stays with the log.
type directPolicy struct {
	length    int64 // at least this long
	unflushed int64 // and with at least this much written since the last flush, itself included

	commit  int64 // a commit begins in the background once this much awaits one
	backlog int64 // and beyond this much, writes wait for it, which bounds the work of a flush or a recovery
}

var defaultDirectPolicy = directPolicy{length: 64 << 10, unflushed: 1 << 20, commit: 16 << 20, backlog: 64 << 20}

func (p directPolicy) admits(length, unflushed int64) bool {
	return length >= p.length && length <= maxDirect && unflushed >= p.unflushed
}

// writeDirectly reports whether it wrote p. If not, the write is the cache's, which takes it even on a full disk and
// reports whatever else is wrong. What an attempt leaves behind is either unmarked or p itself.
func (o *Overlay) writeDirectly(ctx context.Context, p []byte, off int64) (done bool) {
	f, s, began := o.files, span{off, off + int64(len(p))}, o.store.clock.Now()
	// This first look keeps an overwrite from waiting for a commit. Only the second, under the claim, is binding.
	if ctx.Err() != nil || o.store.Err() != nil || !o.IsAll(Base, off, s.length()) {
		return false
	}
	slot, err := f.claim(ctx, s)
	if err != nil {
		return false
	}
	if !o.IsAll(Base, off, s.length()) || !f.writeAndJournal(ctx, slot, p, off) {
		f.direct.release(slot)
		return false
	}
	f.direct.finish(slot)
	o.store.countDirect(began)
	return true
}

// writeAndJournal reports whether it worked. It does not wait for a scrub or a migration.
func (f *files) writeAndJournal(ctx context.Context, slot int, p []byte, off int64) bool {
	if !f.changing.TryAcquire(1) {
		return false
	}
	sums := f.sectors.seed.words(p, off)
	err := f.write(p, off, sums)
	f.changing.Release(1)
	e := entry{span: span{off, off + int64(len(p))}, sum: sumOfSums(sums), boot: f.journal.boot}
	return err == nil && f.journal.put(ctx, slot, e.encode(f.sectors.seed)) == nil
}

// claim waits while too much is uncommitted. It goes on after the first commit that makes room, so that the drive has
// work waiting when it finishes the next.
func (f *files) claim(ctx context.Context, s span) (slot int, _ error) {
	for {
		slot, err := f.direct.claim(s)
		if !errors.Is(err, errBacklog) {
			return slot, err
		}
		if err := f.commitIf(ctx, f.direct.backlogged); err != nil {
			return 0, err
		}
	}
}
