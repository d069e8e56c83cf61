package agent

import (
	"context"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
)

// Import receives one image. The agent verifies each chunk and builds the manifest itself, so the image consists of
// what this import sent and of nothing else. One goroutine uses it, and must call Close.
type Import struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	imports *imports
	imageID string
	writer  *copies.Writer

	// These are guarded by imports.mu.
	progress pool.Import
	keys     []uint64 // of the chunks and pages sent, each noted before it is
}

// BeginImport starts to receive the image of the given ID. The import is abandoned when ctx ends, when the image is
// deleted, or when another of the same image begins.
func (a *Agent) BeginImport(ctx context.Context, imageID string) (_ *Import, err error) {
	i := &Import{imports: a.imports, imageID: imageID, progress: pool.Import{ImageID: imageID}}
	i.ctx, i.cancel = context.WithCancelCause(ctx)
	if i.writer, err = copies.NewWriter(wire.WithImport(i.ctx, imageID), a.members, i.note); err == nil {
		err = a.imports.start(i)
	}
	if err != nil {
		i.cancel(nil)
		return nil, err
	}
	return i, nil
}

func (i *Import) note(digest image.Digest) {
	i.imports.mu.Lock()
	defer i.imports.mu.Unlock()
	if len(i.keys) < keysLimit {
		i.keys = append(i.keys, digest.Key())
	}
}

// Context ends when the import is abandoned, with the cause.
func (i *Import) Context() context.Context { return i.ctx }

// ChunkSize returns the size that each chunk must have.
func (i *Import) ChunkSize() int { return i.writer.ChunkSize() }

// Add takes the chunk at an index, which must be greater than the one before. size is the image's, or 0 if that is
// not known yet, and serves only to report progress.
func (i *Import) Add(index int64, digest image.Digest, stored []byte, size int64) error {
	if err := i.writer.Add(index, digest, stored); err != nil {
		return err
	}
	done := index * int64(i.ChunkSize())
	if size < done {
		size = 0
	}
	i.imports.mu.Lock()
	defer i.imports.mu.Unlock()
	i.progress = pool.Import{ImageID: i.imageID, DoneBytes: done, VirtualBytes: size, StoredBytes: i.writer.StoredBytes()}
	return nil
}

// Finish completes an image of the given size, and returns once every copy of it is durable.
func (i *Import) Finish(size int64) (pool.Import, error) {
	digest, err := i.writer.Finish(size)
	if err != nil {
		return pool.Import{}, err
	}
	return i.record(digest, size)
}

func (i *Import) record(digest image.Digest, size int64) (pool.Import, error) {
	result := pool.Import{ImageID: i.imageID, DoneBytes: size, VirtualBytes: size, StoredBytes: i.writer.StoredBytes(), Digest: digest}
	return result, i.imports.finish(i, result)
}

// Close abandons the import unless it has finished.
func (i *Import) Close() {
	i.cancel(nil)
	i.writer.Close()
	i.imports.mu.Lock()
	defer i.imports.mu.Unlock()
	if i.imports.running[i.imageID] == i {
		delete(i.imports.running, i.imageID)
	}
}
