package overlay

import (
	"context"
	"slices"
	"time"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

// backing is an overlay as the write cache sees it: files on the modelled drive.
type backing struct {
	files *files
	disk  *disk.Disk
	name  string
	// waiting is marked at the next Write or Sync. On a full disk the map may need the space that a later hole gives back.
	waiting []waitingMark
}

type waitingMark struct {
	span
	word word
}

var _ nvcache.CheckedBacking = (*backing)(nil)

// Overwrites implements [nvcache.CheckedBacking]. A direct write is marked before it gives up its claim, so looking in
// this order misses none.
func (b *backing) Overwrites(off, n int64) bool {
	s := span{off, off + n}
	if b.files.direct.overlaps(s) {
		return true
	}
	none, err := s.all(false, func(off, limit int64) (int64, bool, error) {
		n, kind, err := b.files.sectors.run(off, limit, nil)
		return n, kind.hasData(), err
	})
	return !none || err != nil
}

// Write implements [nvcache.Backing].
func (b *backing) Write(p []byte, off int64) error {
	if err := b.markWaiting(); err != nil {
		return err
	}
	if err := b.files.commitUnder(span{off, off + int64(len(p))}); err != nil {
		return err
	}
	return b.change(func() error { return b.files.write(p, off, b.files.sectors.seed.words(p, off)) })
}

// Zero implements [nvcache.Backing].
func (b *backing) Zero(off, n int64) error {
	s := span{off, off + n}
	if err := b.files.commitUnder(s); err != nil {
		return err
	}
	if err := b.files.shared(func() error { return b.files.data.PunchHole(off, n) }); err != nil {
		return err
	}
	b.markLater(s, zeroed)
	return nil
}

// Lose implements [nvcache.CheckedBacking].
func (b *backing) Lose(off, n int64, flushed bool) error {
	s, w := span{off, off + n}, lost
	if flushed {
		w = damaged
	}
	if err := b.files.commitUnder(s); err != nil {
		return err
	}
	b.markLater(s, w)
	return nil
}

// change runs a change of the map, and keeps the memory of a job with scattered writes within bounds.
func (b *backing) change(mark func() error) error {
	if err := b.files.shared(mark); err != nil || b.files.sectors.unsyncedNodes() <= maxUnsynced {
		return err
	}
	return b.files.commitAll(context.Background())
}

func (b *backing) markLater(s span, w word) {
	k := waitingMark{s, w}
	b.waiting = append(slices.DeleteFunc(b.waiting, func(earlier waitingMark) bool { return earlier == k }), k) // it comes again after an error
}

func (b *backing) markWaiting() error {
	waiting := b.waiting
	b.waiting = nil
	for _, k := range waiting {
		if err := b.change(func() error { return b.files.sectors.markAll(k.span, k.word) }); err != nil {
			return err
		}
		if k.word == zeroed {
			b.files.damage.remove(k.span)
		} else {
			b.files.damage.add(k.span)
		}
	}
	return nil
}

// Sync implements [nvcache.Backing].
func (b *backing) Sync() error {
	if err := b.markWaiting(); err != nil {
		return err
	}
	return b.files.commitAll(context.Background())
}

// Reach implements [nvcache.Backing].
func (b *backing) Reach(off int64) time.Duration {
	return b.disk.Cost(b.name, disk.Access{Write: true, Offset: off, Bytes: disk.SectorSize})
}
