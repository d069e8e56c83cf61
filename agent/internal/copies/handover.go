package copies

import (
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
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// batchSize bounds the chunks that an owner reads back for one question.
	batchSize     = 64
	verifyTimeout = 2 * time.Minute
)

// HandOver drops the copies that the layout no longer places on the node, and reports whether none is left.
//
// It starts once every node has the layout, so that none looks for a chunk where it no longer is. A copy goes only
// when each of its owners has read its own back from disk. Owners fetch for themselves; what one still lacks after
// that belongs to no image that it knows, and is sent to it if send is true.
//
// Two nodes can never both drop a chunk on each other's word, whatever their layouts: a node asks within a removal,
// and a removal spares what the node has vouched for since it began.
func (m *Mover) HandOver(ctx context.Context, layout pool.Layout, send bool) (bool, error) {
	var buckets []byte
	var total int64
	for bucket := range store.Buckets {
		entries, err := m.surplusIn(layout, byte(bucket))
		if err != nil {
			return false, err
		}
		if len(entries) > 0 {
			buckets, total = append(buckets, byte(bucket)), total+int64(len(entries))
		}
	}
	if m.surplus.Store(total); total == 0 {
		return true, nil
	}
	if err := m.awaitEveryNode(ctx, layout); err != nil {
		return false, err
	}

	var failure error
	waiting := func(entry store.Entry) bool {
		return slices.ContainsFunc(layout.Owners(entry.Digest.Key()), func(node string) bool { return !m.backfills.refilled[node] })
	}
	for _, bucket := range buckets {
		entries, err := m.surplusIn(layout, bucket)
		if err != nil {
			return false, err
		}
		for batch := range slices.Chunk(slices.DeleteFunc(entries, waiting), batchSize) {
			if err := m.current(ctx, layout); err != nil {
				return false, err
			}
			if err := m.handOver(ctx, layout, batch, send); failure == nil {
				failure = err
			}
		}
	}
	return failure == nil && m.surplus.Load() <= 0, failure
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

// awaitEveryNode fails unless every node has the layout.
func (m *Mover) awaitEveryNode(ctx context.Context, layout pool.Layout) error {
	s := &m.backfills
	if s.layout != layout {
		s.layout, s.refilled = layout, map[string]bool{}
	}
	var mu sync.Mutex
	unsure := slices.DeleteFunc(m.members.All(), func(node string) bool { return s.refilled[node] })
	return m.members.Each(ctx, unsure, func(ctx context.Context, node string, p peer.Peer) error {
		status, err := p.Standing(ctx)
		if err == nil && status.Epoch != layout.Epoch {
			err = fmt.Errorf("it works from epoch %d, not %d", status.Epoch, layout.Epoch)
		}
		mu.Lock()
		defer mu.Unlock()
		s.refilled[node] = err == nil && status.Refilled
		return err
	})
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
		errs = append(errs, err)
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
	err := m.members.Call(ctx, node, verifyTimeout, func(ctx context.Context, p peer.Peer) (err error) {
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
	return m.members.Call(ctx, node, putTimeout, func(ctx context.Context, p peer.Peer) error {
		return p.PutChunk(ctx, digest, chunk.Stored)
	})
}
