package local

import (
	"context"
	"errors"
	"os"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/base/sparse"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
)

const exportsInFlight = 8

// Export implements catalog.Catalog.
func (p *Pool) Export(ctx context.Context, name, path string, progress func(done, total int64)) error {
	img, err := p.image(name)
	if err != nil {
		return err
	}
	return sparse.Create(path, func(file *os.File) error { return p.writeImage(ctx, img.Digest, file, progress) })
}

func (p *Pool) writeImage(ctx context.Context, root image.Digest, file *os.File, progress func(done, total int64)) error {
	reports, err := p.reportsWithin(ctx, 0)
	if err != nil {
		return err
	}
	first := slices.IndexFunc(reports, answered) // which is not frozen
	clients := make([]*nodeClient, len(reports))
	for node := range clients {
		clients[node], err = p.dial(node)
		if err != nil {
			return err
		}
		defer clients[node].conn.Close()
	}
	// Any node can read any chunk.
	get := func(ctx context.Context, digest image.Digest) (plain []byte, err error) {
		for i := range clients {
			node := (first + i) % len(clients)
			response, failure := clients[node].ReadChunk(ctx, &wire.ReadChunkRequest{Digest: digest[:]})
			plain, err = response.GetPlain(), p.explain(ctx, node, failure)
			if !errors.Is(err, errNoAnswer) {
				break
			}
		}
		return plain, err
	}
	manifest, err := image.OpenManifest(ctx, root, get)
	if err != nil {
		return err
	}
	if err := file.Truncate(manifest.Size()); err != nil {
		return err
	}

	writes, ctx := errgroup.WithContext(ctx)
	writes.SetLimit(exportsInFlight)
	walkErr := manifest.Walk(ctx, func(index int64, digest image.Digest) error {
		if index >= 0 {
			progress(index*int64(manifest.ChunkSize()), manifest.Size())
			writes.Go(func() error {
				plain, err := get(ctx, digest)
				if err == nil {
					off := index * int64(manifest.ChunkSize())
					err = sparse.WriteAt(file, plain[:min(int64(len(plain)), manifest.Size()-off)], off)
				}
				return err
			})
		}
		return ctx.Err()
	})
	if err := writes.Wait(); err != nil {
		return err
	}
	return walkErr
}
