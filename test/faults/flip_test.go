//go:build linux

package faults

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/nodecache/slots"
	"github.com/paceline-io/paceline/pkg/image"
)

// flip damages a placed copy of one chunk, and every node's cached copy of another.
func (in *injector) flip() error {
	if err := in.flipPlaced(); err != nil {
		return err
	}
	// A cache may turn a chunk away, or evict it at once.
	for range 10 {
		before := in.cacheFlips.Load()
		if err := in.flipCaches(); err != nil || in.cacheFlips.Load() > before {
			return err
		}
	}
	return errors.New("every guest has read ten chunks, and no node cache has had any")
}

func (in *injector) flipCaches() error {
	chunk := in.random.IntN(imageSize / chunkSize)
	for writable(chunk * chunkSize) {
		chunk = in.random.IntN(imageSize / chunkSize)
	}
	var group errgroup.Group
	for _, n := range in.nodes {
		random := rand.New(rand.NewPCG(in.random.Uint64(), 0))
		group.Go(func() error {
			if err := in.flipCached(n, chunk*chunkSize, random); err != nil {
				return fmt.Errorf("node %d: %w", n.number, err)
			}
			return nil
		})
	}
	return group.Wait()
}

func (in *injector) flipPlaced() error {
	state, err := in.pool.State()
	if err != nil {
		return err
	}
	chunks := in.chunks()
	for _, at := range in.random.Perm(len(chunks)) {
		owners, unsound := in.holders(state.Layout, chunks[at])
		if unsound == nil && flipBit(owners[in.random.IntN(len(owners))].chunkFile(chunks[at]), 0, chunkSize/2, in.random) == nil {
			return nil
		}
	}
	return errors.New("no chunk has two sound copies")
}

// flipCached damages the data and then the index record of the chunk at off, each between two reads by the guest: the
// cache is so small that damage to any other would be evicted unread. Last it damages any part of the index.
func (in *injector) flipCached(n *node, off int, random *rand.Rand) error {
	plain := in.image[off : off+chunkSize]
	digest := image.Sum(plain)
	data, index := filepath.Join(n.dir, "cache", slots.DataName), filepath.Join(n.dir, "cache", slots.IndexName)
	for _, target := range []struct {
		file   string
		marker []byte
		span   int
	}{
		{data, plain, chunkSize},
		{index, digest[:], len(digest) + 4*chunkSize/4096}, // the checksums of its blocks follow
	} {
		if err := n.guest.verify(in.Context(), off, chunkSize); err != nil {
			return err
		}
		// The chunk may be gone again, and the files too if their label was damaged.
		content, _ := os.ReadFile(target.file)
		if at := bytes.Index(content, target.marker); at >= 0 && flipBit(target.file, at, target.span, random) == nil {
			in.cacheFlips.Add(1)
		}
	}
	if info, err := os.Stat(index); err == nil && info.Size() > 0 {
		_ = flipBit(index, 0, int(info.Size()), random)
	}
	return n.guest.verify(in.Context(), off, chunkSize)
}

// flipBit changes one bit among n bytes of a file.
func flipBit(path string, start, n int, random *rand.Rand) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	b, off := make([]byte, 1), int64(start+random.IntN(n))
	if _, err := file.ReadAt(b, off); err != nil {
		return err
	}
	_, err = file.WriteAt([]byte{b[0] ^ 1<<random.IntN(8)}, off)
	return err
}
