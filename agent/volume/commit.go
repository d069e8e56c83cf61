package volume

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/pkg/image"
)

var errCutAgain = errors.New("the volume was cut again for the same image")

// Commit writes a volume's present content to w, and calls done with the new image before the volume can be deleted or
// moved. The image is what a crash at one moment would have left.
func (s *Set) Commit(ctx context.Context, id string, w *copies.Writer, done func(digest image.Digest, size int64) error) error {
	v, err := s.Get(id)
	if err != nil {
		return err
	}
	return with(ctx, v.commits, 1, func() error {
		c := cut{ImageID: rand.Text()}
		if _, err := v.cut(ctx, c); err != nil {
			return err
		}
		defer v.release(c.ImageID)
		return v.commit(ctx, c.ImageID, w, done)
	})
}

// CommitCut is Commit for the moment that Cut fixed. After an error the cut stays.
func (s *Set) CommitCut(ctx context.Context, id, imageID string, w *copies.Writer, done func(digest image.Digest, size int64) error) error {
	v, err := s.Get(id)
	if err != nil {
		return err
	}
	return with(ctx, v.commits, 1, func() error {
		if err := v.commit(ctx, imageID, w, done); err != nil {
			return err
		}
		v.release(imageID)
		return nil
	})
}

// release drops one cut. If that fails, Tend does it later.
func (v *Volume) release(imageID string) {
	_ = v.releaseCuts(v.life, func(c cut) bool { return c.ImageID == imageID })
}

func (v *Volume) commit(ctx context.Context, imageID string, w *copies.Writer, done func(digest image.Digest, size int64) error) error {
	layers, c, err := v.below(imageID)
	if err != nil {
		return err
	}
	manifest, err := v.openManifest(ctx)
	if err != nil {
		return err
	}
	err = snapshot{v, layers, manifest, c.Size}.writeTo(ctx, w)
	// The layers were still as at the cut only if that has lasted.
	if _, still, gone := v.below(imageID); gone != nil {
		return gone
	} else if !still.At.Equal(c.At) {
		return errCutAgain
	} else if err != nil {
		return err
	}
	digest, err := w.Finish(c.Size)
	if err != nil {
		return err
	}
	return done(digest, c.Size)
}

// snapshot is a volume's content at a cut.
type snapshot struct {
	volume   *Volume
	layers   overlay.Stack
	manifest *image.Manifest
	size     int64
}

// writeTo reads and stores only the chunks that the volume wrote data to. Long runs of zeros take it no time.
func (s snapshot) writeTo(ctx context.Context, w *copies.Writer) error {
	buffer := make([]byte, s.manifest.ChunkSize())
	chunkSize := int64(len(buffer))
	for index, chunks := int64(0), (s.size-1)/chunkSize+1; index < chunks; {
		off := index * chunkSize
		n, content, err := s.layers.Content(off, s.size-off)
		if err != nil {
			return err
		}
		end := (off + n) / chunkSize // of the chunks that lie wholly in the run
		if off+n == s.size {
			end = chunks
		}
		switch {
		case end == index || content == overlay.Data:
			end, err = index+1, s.writeChunk(ctx, w, index, buffer)
		case content == overlay.Base:
			err = s.reuse(ctx, w, index, end)
		}
		if err != nil {
			return err
		}
		index = end
	}
	return nil
}

// reuse takes chunks from the volume's image.
func (s snapshot) reuse(ctx context.Context, w *copies.Writer, index, end int64) error {
	for index < min(end, s.manifest.Chunks()) {
		digest, err := s.manifest.Lookup(ctx, index)
		step := int64(1)
		if err == nil && digest.IsZero() {
			step, err = s.manifest.ZeroRun(ctx, index)
		} else if err == nil {
			err = w.Reuse(index, digest)
		}
		if err != nil {
			return err
		}
		index += step
	}
	return nil
}

func (s snapshot) writeChunk(ctx context.Context, w *copies.Writer, index int64, buffer []byte) error {
	off := index * int64(len(buffer))
	length := min(int64(len(buffer)), s.size-off)
	if s.layers.IsAll(overlay.Base, off, length) { // in several runs
		return s.reuse(ctx, w, index, index+1)
	}
	clear(buffer[length:])
	err := s.layers.Read(buffer[:length], off, func(p []byte, off int64) error { return s.volume.readImage(ctx, p, off) })
	if err != nil || !slices.ContainsFunc(buffer, func(b byte) bool { return b != 0 }) {
		return cmp.Or(err, ctx.Err())
	}
	digest, stored := image.Encode(buffer)
	return w.Add(index, digest, stored)
}
