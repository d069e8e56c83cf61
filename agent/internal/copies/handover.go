package copies

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/agent/internal/store"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// batchSize bounds the chunks that an owner reads back for one question.
	batchSize     = 64
	verifyTimeout = 2 * time.Minute
)

// HandOver drops the copies that the layout no longer places on the node, and reports whether none is left.
//
// It starts once every storing node in reach has the layout, so that none looks for a chunk where it no longer is. It
// leaves the chunks whose keys pinned returns, which their owners would not know to keep. A copy goes only
// when each of its owners has read its own back from disk. Owners fetch for themselves; what one still lacks after
// that belongs to no image that it knows, and is sent to it if send is true.
//
// Two nodes can never both drop a chunk on each other's word, whatever their layouts: a node asks within a removal,
// and a removal spares what the node has vouched for since it began.
func (m *Mover) HandOver(ctx context.Context, layout pool.Layout, send bool, pinned func(context.Context) (map[uint64]bool, error)) (bool, error) {
	var surplus [][]store.Entry
	var total int64
	for bucket := range store.Buckets {
		entries, err := m.surplusIn(layout, byte(bucket))
		if err != nil {
			return false, err
		}
		surplus, total = append(surplus, entries), total+int64(len(entries))
	}
	if m.surplus.Store(total); total == 0 {
		return true, nil
	}
	absence, err := m.awaitLayout(ctx, layout)
	if err != nil {
		return false, err
	}
	keys, err := pinned(ctx) // after the listing, so that they cover it
	if err != nil {
		return false, err
	}

	var failure error
	waiting := func(entry store.Entry) bool {
		_, isPinned := keys[entry.Digest.Key()]
		return isPinned || slices.ContainsFunc(layout.Owners(entry.Digest.Key()), func(node string) bool { return !m.backfills.refilled[node] })
	}
	for _, entries := range surplus {
		for batch := range slices.Chunk(slices.DeleteFunc(entries, waiting), batchSize) {
			if err := m.current(ctx, layout); err != nil {
				return false, err
			}
			if err := m.handOver(ctx, layout, batch, send); failure == nil {
				failure = err
			}
		}
	}
	if failure == nil && m.surplus.Load() <= 0 {
		return true, nil
	}
	return false, cmp.Or(failure, absence)
}

func (m *Mover) surplusIn(layout pool.Layout, bucket byte) ([]store.Entry, error) {
	entries, err := m.store.List(bucket)
	return slices.DeleteFunc(entries, func(entry store.Entry) bool {
		return layout.Table == nil || slices.Contains(layout.Owners(entry.Digest.Key()), m.members.Self())
	}), err
}

// backfills remembers which nodes have refilled for a layout, so that they are not asked again.
type backfills struct {
	layout   pool.Layout
	refilled map[string]bool
}

// awaitLayout fails if a storing node has another layout. One that does not answer holds up only the copies that it owns.
func (m *Mover) awaitLayout(ctx context.Context, layout pool.Layout) (absence, err error) {
	s := &m.backfills
	if s.layout != layout {
		s.layout, s.refilled = layout, map[string]bool{}
	}
	var mu sync.Mutex
	compute := m.members.State().ComputeNodes
	unsure := slices.DeleteFunc(m.members.All(), func(node string) bool { return s.refilled[node] || compute[node] })
	absence = m.members.Each(ctx, unsure, func(ctx context.Context, node string, p peer.Peer) error {
		status, silence := p.Standing(ctx)
		mu.Lock()
		defer mu.Unlock()
		if silence == nil && status.Epoch != layout.Epoch {
			err = fmt.Errorf("node %s works from epoch %d, not %d", node, status.Epoch, layout.Epoch)
		}
		s.refilled[node] = silence == nil && status.Epoch == layout.Epoch && status.Refilled
		return silence
	})
	return absence, err
}

func (m *Mover) handOver(ctx context.Context, layout pool.Layout, batch []store.Entry, send bool) error {
	removal := m.store.BeginRemoval()
	defer removal.End()

	asks, needed := map[string][]image.Digest{}, map[image.Digest]int{}
	for _, entry := range batch {
		for _, node := range layout.Owners(entry.Digest.Key()) {
			asks[node] = append(asks[node], entry.Digest)
			needed[entry.Digest]++
		}
		if err := m.pace(ctx, int(entry.Size)); err != nil {
			return err
		}
	}
	var errs []error
	for node, digests := range asks {
		held, err := m.secure(ctx, layout, node, digests, send)
		if errs = append(errs, err); err != nil {
			m.backfills.refilled[node] = false // so that the other batches do not wait for it
		}
		for _, digest := range held {
			needed[digest]--
		}
	}
	for digest, owners := range needed {
		if owners > 0 || m.current(ctx, layout) != nil {
			continue
		}
		gone, err := removal.Remove(digest)
		if errs = append(errs, err); gone {
			m.surplus.Add(-1)
		}
	}
	return errors.Join(errs...)
}

// secure returns those of the chunks that an owner has, durably.
func (m *Mover) secure(ctx context.Context, layout pool.Layout, node string, digests []image.Digest, send bool) ([]image.Digest, error) {
	var holds []bool
	err := m.members.Call(wire.WithSender(ctx, m.members.Self()), node, verifyTimeout, func(ctx context.Context, p peer.Peer) (err error) {
		holds, err = p.Holds(ctx, layout.Epoch, digests)
		return err
	})
	if err != nil {
		return nil, err
	}
	var held []image.Digest
	for i, digest := range digests {
		if !holds[i] && send && err == nil {
			err = m.send(ctx, node, digest)
			holds[i] = err == nil
		}
		if holds[i] {
			held = append(held, digest)
		}
	}
	return held, err
}

func (m *Mover) send(ctx context.Context, node string, digest image.Digest) error {
	chunk, err := m.store.Peek(ctx, digest)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("chunk %s went while it was handed over", digest)
	} else if err != nil {
		return err
	}
	return putChunk(ctx, m.members, node, digest, chunk.Stored)
}
