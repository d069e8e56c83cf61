package overlay

import (
	"context"
	"errors"
	"fmt"
)

// Grow durably extends the overlay, while it is in use, with sectors that were never written. A size that is not larger
// changes nothing. A crash leaves the old size or the new, since the header is written after all that the new one needs.
func (o *Overlay) Grow(ctx context.Context, size int64) error {
	if size <= o.Size() {
		return nil
	}
	if err := checkVolumeSize(size); err != nil {
		return err
	}
	if err := o.growing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer o.growing.Release(1)
	if err := o.files.grow(ctx, size); err != nil {
		return fmt.Errorf("grow the overlay in %s to %d bytes: %w", o.dir, size, err)
	}
	o.size.Store(max(size, o.Size()))
	return nil
}

func (f *files) grow(ctx context.Context, size int64) error {
	if size > f.sectors.size() { // else an earlier call has got as far as the commit
		if err := errors.Join(f.data.Truncate(size), f.mapFile.Truncate(f.sectors.fileSizeFor(size))); err != nil {
			return err
		}
		if err := f.exclusively(ctx, func() error { return f.sectors.grow(size) }); err != nil {
			return err
		}
	}
	return f.commitAll(ctx) // which syncs both files before it writes the header
}

// grow extends the map in memory. No mark may be under way.
func (m *sectorMap) grow(size int64) error {
	old := m.size()
	oldRoot, newRoot := rootOf(old), rootOf(size)
	// A word at the volume's end also stands for what lies beyond it, which is about to count.
	if err := m.markAll(span{old, wordBytes[oldRoot.level+1]}, unwritten); err != nil {
		return err
	}
	for level := oldRoot.level + 1; level <= newRoot.level; level++ {
		if err := m.allocate(nodeID{level: level}); err != nil {
			return err
		}
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	m.touch(m.root) // one of version 1 may never have been stored
	for m.root.level < newRoot.level {
		parent := newNode(nodeID{level: m.root.level + 1}, unwritten)
		if parent.words[0] = branch; m.root.mayHaveLoss() {
			parent.words[0] = branchWithLoss
		}
		m.root, m.nodes[parent.nodeID] = parent, parent
		m.touch(parent)
	}
	m.header.Size = size
	return nil
}
