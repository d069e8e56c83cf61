package overlay

import (
	"context"
	"slices"
	"time"

	"github.com/paceline-io/paceline/pkg/disk"
)

// backing is an overlay as the write cache sees it: files on the modelled drive.
type backing struct {
	files *files
	disk  *disk.Disk
	name  string
	// zeroed is marked at the next Sync. On a full disk the map may need the space that a later hole gives back.
	zeroed []span
}

// Write implements [nvcache.Backing].
func (b *backing) Write(p []byte, off int64) error {
	if err := b.files.commitUnder(span{off, off + int64(len(p))}); err != nil {
		return err
	}
	return b.files.write(p, off)
}

// Zero implements [nvcache.Backing].
func (b *backing) Zero(off, n int64) error {
	s := span{off, off + n}
	if err := b.files.commitUnder(s); err != nil {
		return err
	}
	if err := b.files.data.PunchHole(off, n); err != nil {
		return err
	}
	if !slices.Contains(b.zeroed, s) { // it comes again after an error
		b.zeroed = append(b.zeroed, s)
	}
	return nil
}

// Sync implements [nvcache.Backing].
func (b *backing) Sync() error {
	zeroed := b.zeroed
	b.zeroed = nil
	for _, s := range zeroed {
		if err := b.files.sectors.mark(s.start, s.length()); err != nil {
			return err
		}
	}
	return b.files.commitAll(context.Background())
}

// Reach implements [nvcache.Backing].
func (b *backing) Reach(off int64) time.Duration {
	return b.disk.Cost(b.name, disk.Access{Write: true, Offset: off, Bytes: disk.SectorSize})
}
