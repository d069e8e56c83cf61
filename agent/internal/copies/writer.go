package copies

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// inFlightBytes of plain chunks are on their way at once, so that their syncs share the journal's commits.
	inFlightBytes = 16 << 20
	// sentLimit bounds the chunks remembered. One beyond it that repeats is sent and counted again, and stored once.
	sentLimit = 1 << 20
	// putPatience is how long an import waits while too few nodes are in reach for all copies.
	putPatience = 30 * time.Second
)

// Writer stores one image. One goroutine uses it, and must call Close.
type Writer struct {
	sender    sender
	note      func(image.Digest)
	chunkSize int
	builder   *image.Builder
	puts      *errgroup.Group
	ctx       context.Context // ends at the first failure
	cancel    context.CancelFunc

	sent        map[image.Digest]struct{}
	storedBytes int64
}

// NewWriter starts an image with the pool's chunk size. It calls note before it sends a chunk or a page.
func NewWriter(ctx context.Context, m *members.Members, note func(image.Digest)) (*Writer, error) {
	state := m.State()
	if state.Layout.Table == nil {
		return nil, members.ErrNoPool
	}
	w := &Writer{sender: sender{members: m, heardAt: map[string]time.Time{}}, note: note, chunkSize: state.Settings.ChunkSize, sent: map[image.Digest]struct{}{}}
	var err error
	w.builder, err = image.NewBuilder(w.chunkSize, func(_ context.Context, digest image.Digest, stored []byte) error {
		return w.put(digest, stored)
	})
	if err != nil {
		return nil, err
	}
	ctx, w.cancel = context.WithCancel(ctx)
	w.puts, w.ctx = errgroup.WithContext(ctx)
	w.puts.SetLimit(min(64, inFlightBytes/w.chunkSize))
	return w, nil
}

// ChunkSize returns the size of a plain chunk.
func (w *Writer) ChunkSize() int { return w.chunkSize }

// StoredBytes returns the size of one copy of the distinct chunks sent so far.
func (w *Writer) StoredBytes() int64 { return w.storedBytes }

// Add sends a chunk to its owners, each of which verifies its digest. Indexes must increase. An error may concern an
// earlier chunk, and wraps image.ErrCorrupt if a chunk is not what its digest says.
func (w *Writer) Add(index int64, digest image.Digest, stored []byte) error {
	if _, again := w.sent[digest]; again {
		return w.builder.Add(w.ctx, index, digest)
	}
	if err := w.builder.CheckChunk(digest, stored); err != nil {
		return err
	}
	if len(w.sent) < sentLimit {
		w.sent[digest] = struct{}{}
	}
	if err := w.put(digest, stored); err != nil {
		return err
	}
	return w.builder.Add(w.ctx, index, digest)
}

// Reuse adds a chunk that the pool holds already. It must never be fed by an importer, which could then claim
// another image's chunks by their digests.
func (w *Writer) Reuse(index int64, digest image.Digest) error {
	return w.builder.Add(w.ctx, index, digest)
}

// Finish returns the image's digest once every copy of every chunk and page is durable.
func (w *Writer) Finish(size int64) (image.Digest, error) {
	root, err := w.builder.Finish(w.ctx, size)
	if err != nil {
		return image.Digest{}, err
	}
	if err := w.puts.Wait(); err != nil {
		return image.Digest{}, err
	}
	return root, nil
}

// Close abandons what is still on its way.
func (w *Writer) Close() {
	w.cancel()
	_ = w.puts.Wait() // whoever wanted the error has it
}

func (w *Writer) put(digest image.Digest, stored []byte) error {
	if w.ctx.Err() != nil {
		return context.Cause(w.ctx)
	}
	w.note(digest)
	w.storedBytes += int64(len(stored))
	w.puts.Go(func() error {
		return members.Retry(w.ctx, putPatience, func() (final bool, err error) {
			err = w.sender.send(w.ctx, digest, stored)
			return isFinal(err), err
		})
	})
	return nil
}
