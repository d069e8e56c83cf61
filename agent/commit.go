package agent

import (
	"context"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// CommitVolume stores a volume's present content as the image of the given ID, and returns once every copy is durable.
// StoredBytes counts only what the volume changed. The volume's writes go on meanwhile.
func (a *Agent) CommitVolume(ctx context.Context, id, imageID string) (pool.Import, error) {
	return a.commit(ctx, id, imageID, false)
}

// CutVolume durably fixes the moment at which the image of the given ID takes a volume's content, unless an earlier
// call has. The cut lasts until that image is complete or has a tombstone, and for a day at most.
func (a *Agent) CutVolume(ctx context.Context, id, imageID string) (pool.Cut, error) {
	volumes, err := a.volumes()
	if err != nil {
		return pool.Cut{}, err
	}
	return volumes.Cut(ctx, id, imageID)
}

// CommitCut is CommitVolume for the moment that CutVolume fixed. After a failure it can be called again.
func (a *Agent) CommitCut(ctx context.Context, id, imageID string) (pool.Import, error) {
	return a.commit(ctx, id, imageID, true)
}

func (a *Agent) commit(ctx context.Context, id, imageID string, isCut bool) (result pool.Import, err error) {
	volumes, err := a.volumes()
	if err != nil {
		return result, err
	}
	i, err := a.BeginImport(ctx, imageID)
	if err != nil {
		return result, err
	}
	defer i.Close()
	// The volume holds the chunks that the image shares with it, and cannot go before the image is recorded.
	done := func(digest image.Digest, size int64) (err error) {
		result, err = i.record(digest, size)
		return err
	}
	if isCut {
		err = volumes.CommitCut(i.ctx, id, imageID, i.writer, done)
	} else {
		err = volumes.Commit(i.ctx, id, i.writer, done)
	}
	return result, err
}
