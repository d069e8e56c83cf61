package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// catalogLife is how long a catalog is enough to say that no image has a chunk.
	catalogLife = time.Second
	// recentLimit bounds the generations that are searched one by one, before the rest are side by side.
	recentLimit = 8
	// windowBytes of plain chunks are fetched at a time, when a whole image is.
	windowBytes = 16 << 20
)

// ErrNoChunk means that the bucket answered, and has the chunk in no complete image.
var ErrNoChunk = errors.New("the object store does not have the chunk")

// Chunk returns the verified stored form of a chunk, or of a manifest's page, of any image.
func (a *Archive) Chunk(ctx context.Context, digest image.Digest) ([]byte, error) {
	a.mu.Lock()
	c := a.latest
	a.mu.Unlock()
	// An image that is repacked moves to a new generation, and one list may even miss both of them.
	const lists = 2
	for listed := 0; ; listed++ {
		if c != nil {
			stored, err := a.chunkOf(ctx, c, digest)
			moved := errors.Is(err, bucket.ErrNotFound)
			switch {
			case moved && listed == lists:
				return nil, fmt.Errorf("%w: %w", ErrNoChunk, err)
			case !moved && (!errors.Is(err, ErrNoChunk) || listed == lists || listed == 0 && time.Since(c.began) < catalogLife):
				return stored, err
			}
		}
		var err error
		if c, err = a.listings.do(ctx, "", func() (*catalog, error) { return a.catalog(ctx) }); err != nil {
			return nil, err
		}
	}
}

// chunkOf searches the generations that lately had a chunk, and then the others. Trouble with one does not end the search.
func (a *Archive) chunkOf(ctx context.Context, c *catalog, digest image.Digest) (stored []byte, failure error) {
	a.mu.Lock()
	recent := slices.DeleteFunc(slices.Clone(a.recent), func(g generation) bool { return !c.listed(g) })
	a.mu.Unlock()
	try := func(batch []generation) bool {
		locations, errs := make([]location, len(batch)), make([]error, len(batch))
		_ = each(ctx, batch, func(ctx context.Context, i int, g generation) error {
			locations[i], errs[i] = a.locate(ctx, g, digest)
			return nil
		})
		for i, at := range locations {
			if at.length > 0 {
				if stored, errs[i] = a.chunkAt(ctx, at, digest); errs[i] == nil {
					a.found(batch[i])
					return true
				}
			}
			if errs[i] != nil && (failure == nil || errors.Is(failure, bucket.ErrNotFound)) {
				failure = errs[i]
			}
		}
		return false
	}
	for batch := range slices.Chunk(recent, 1) {
		if try(batch) {
			return stored, nil
		}
	}
	others := slices.DeleteFunc(slices.Clone(c.generations), func(g generation) bool { return !c.listed(g) || slices.Contains(recent, g) })
	for batch := range slices.Chunk(others, requestsAtOnce) {
		if try(batch) {
			return stored, nil
		}
	}
	return nil, cmp.Or(ctx.Err(), failure, ErrNoChunk)
}

func (a *Archive) found(g generation) {
	a.mu.Lock()
	defer a.mu.Unlock()
	others := slices.DeleteFunc(a.recent, func(other generation) bool { return other == g })
	a.recent = slices.Insert(others[:min(len(others), recentLimit-1)], 0, g)
}

func (a *Archive) chunkAt(ctx context.Context, at location, digest image.Digest) ([]byte, error) {
	return reread(func() ([]byte, error) {
		stored, err := a.bucket.GetRange(ctx, a.key(packsFolder, at.pack), at.offset, at.length)
		if err != nil {
			return nil, err
		}
		if err := image.Verify(digest, stored); err != nil {
			return nil, fmt.Errorf("object %s: %w", a.key(packsFolder, at.pack), err)
		}
		return stored, nil
	})
}

// Manifest opens the manifest of an image in the bucket.
func (a *Archive) Manifest(ctx context.Context, root image.Digest) (*image.Manifest, error) {
	return image.OpenManifest(ctx, root, func(ctx context.Context, digest image.Digest) ([]byte, error) {
		stored, err := a.Chunk(ctx, digest)
		if err != nil {
			return nil, err
		}
		return image.Decode(digest, stored)
	})
}

// piece is a chunk of an image, on its way.
type piece struct {
	index  int64
	digest image.Digest
	stored []byte
}

// ReadImage passes the verified chunks of an image to add, in order. Those that lie side by side take one request.
func (a *Archive) ReadImage(ctx context.Context, origin string, add func(index int64, digest image.Digest, stored []byte) error) error {
	c, err := a.catalog(ctx)
	if err != nil {
		return err
	}
	complete, err := a.complete(ctx, c, func(other string) bool { return other == origin })
	s, found := complete[origin]
	if !found {
		return cmp.Or(err, fmt.Errorf("image %s is no longer in the bucket", origin))
	}
	a.found(s.generation)
	manifest, err := a.Manifest(ctx, s.image.Digest)
	if err != nil {
		return err
	}
	var window []piece
	flush := func() error {
		err := a.readPieces(ctx, s.generation, window)
		for i := 0; i < len(window) && err == nil; i++ {
			err = add(window[i].index, window[i].digest, window[i].stored)
		}
		window = window[:0]
		return err
	}
	err = manifest.Walk(ctx, func(index int64, digest image.Digest) error {
		if index >= 0 {
			window = append(window, piece{index: index, digest: digest})
		}
		if len(window)*manifest.ChunkSize() < windowBytes {
			return nil
		}
		return flush()
	})
	if err != nil {
		return err
	}
	return flush()
}

// readPieces fetches runs of chunks, and then one by one those that did not arrive so, for whatever reason.
func (a *Archive) readPieces(ctx context.Context, g generation, pieces []piece) error {
	type run struct {
		location
		pieces  []piece
		lengths []int64
	}
	var runs []run
	for i := range pieces {
		at, err := a.locate(ctx, g, pieces[i].digest)
		if err != nil && !unreadable(err) {
			return err
		}
		if last := len(runs) - 1; last >= 0 && at.length > 0 && runs[last].pack == at.pack && runs[last].offset+runs[last].length == at.offset {
			r := &runs[last]
			r.length, r.pieces, r.lengths = r.length+at.length, pieces[i-len(r.pieces):i+1], append(r.lengths, at.length)
		} else {
			runs = append(runs, run{at, pieces[i : i+1], []int64{at.length}})
		}
	}
	return each(ctx, runs, func(ctx context.Context, _ int, r run) (err error) {
		var data []byte
		if r.length > 0 {
			if data, err = a.bucket.GetRange(ctx, a.key(packsFolder, r.pack), r.offset, r.length); err != nil && !unreadable(err) {
				return err
			}
		}
		for i := range r.pieces {
			p := &r.pieces[i]
			if n := r.lengths[i]; len(data) > 0 {
				p.stored, data = data[:n:n], data[n:]
			}
			if image.Verify(p.digest, p.stored) != nil {
				if p.stored, err = a.Chunk(ctx, p.digest); err != nil {
					return fmt.Errorf("reading chunk %s: %w", p.digest, err)
				}
			}
		}
		return nil
	})
}
