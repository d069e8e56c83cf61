package volume

import (
	"context"
	"slices"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/pkg/image"
)

// commit writes the volume's content as a new image. Writes wait meanwhile, so the image is what a crash at one
// moment would have left. Only the chunks that the volume wrote data to are read and stored.
func (v *Volume) commit(ctx context.Context, w *copies.Writer) (image.Digest, error) {
	manifest, err := v.openManifest(ctx)
	if err != nil {
		return image.Digest{}, err
	}
	buffer := make([]byte, manifest.ChunkSize())
	err = v.asWriter(ctx, allWriters, func() error {
		for index := range (v.Size()-1)/int64(len(buffer)) + 1 {
			if err := v.commitChunk(ctx, manifest, w, index, buffer); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return image.Digest{}, err
	}
	return w.Finish(v.Size())
}

func (v *Volume) commitChunk(ctx context.Context, manifest *image.Manifest, w *copies.Writer, index int64, buffer []byte) error {
	off := index * int64(len(buffer))
	length := min(int64(len(buffer)), v.Size()-off)
	unchanged, err := v.overlay.Unwritten(off, length)
	if err != nil {
		return err
	}
	if unchanged {
		digest, err := lookUp(ctx, manifest, index)
		if err != nil || digest.IsZero() {
			return err
		}
		return w.Reuse(index, digest)
	}
	if v.overlay.IsAll(overlay.Zeros, off, length) {
		return nil
	}

	clear(buffer[length:])
	if err := v.ReadAt(ctx, buffer[:length], off); err != nil {
		return err
	}
	if !slices.ContainsFunc(buffer, func(b byte) bool { return b != 0 }) {
		return nil
	}
	digest, stored := image.Encode(buffer)
	return w.Add(index, digest, stored)
}

// Written returns how many of the volume's bytes hold data of its own. Trimmed ones do not.
func (v *Volume) Written(ctx context.Context) (total int64, _ error) {
	for off := int64(0); off < v.Size() && ctx.Err() == nil; {
		n, content, err := v.overlay.Content(off, v.Size()-off)
		if err != nil {
			return 0, err
		}
		if off += n; content == overlay.Data {
			total += n
		}
	}
	return total, ctx.Err()
}
