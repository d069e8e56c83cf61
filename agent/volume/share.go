package volume

import (
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/paceline-io/paceline/internal/chunkmap"
	"github.com/paceline-io/paceline/pkg/image"
)

// sharing holds a volume's chunk map, which exists from when a mounter first asks for it until the volume is closed.
type sharing struct {
	chunks atomic.Pointer[chunkmap.Map]

	mu     sync.Mutex
	closed bool
}

// ChunkMap returns a volume's chunk map, and makes it for chunks of the given size if there is none.
func (s *Set) ChunkMap(id string, chunkSize int) (*chunkmap.Map, error) {
	v, err := s.Get(id)
	if err != nil {
		return nil, err
	}
	v.sharing.mu.Lock()
	defer v.sharing.mu.Unlock()
	if v.sharing.closed {
		return nil, fmt.Errorf("volume %q: %w", id, fs.ErrClosed)
	}
	m := v.sharing.chunks.Load()
	if m == nil {
		if m, err = chunkmap.New(v.Size(), chunkSize); err != nil {
			return nil, err
		}
		v.sharing.chunks.Store(m)
	}
	return m, nil
}

// ResetChunkMaps sends the next read of each chunk of each volume through the agent.
func (s *Set) ResetChunkMaps() {
	var volumes []*Volume
	s.mu.Lock()
	for _, e := range s.entries {
		if e.volume != nil {
			volumes = append(volumes, e.volume)
		}
	}
	s.mu.Unlock()
	for _, v := range volumes {
		v.resetMap()
	}
}

func (v *Volume) resetMap() {
	if m := v.sharing.chunks.Load(); m != nil {
		m.Reset()
	}
}

// share enters a chunk that has just been read in the chunk map, if the node cache has it and the volume has written
// none of it.
func (v *Volume) share(manifest *image.Manifest, index int64, digest image.Digest) {
	m := v.sharing.chunks.Load()
	if m == nil || m.ChunkSize() != manifest.ChunkSize() {
		return
	}
	entry := chunkmap.Zeros
	if !digest.IsZero() {
		slot, ok := v.fetcher.Slot(digest)
		if !ok {
			return
		}
		entry = chunkmap.Slot(slot.Ref)
	}
	m.Set(index, entry, func() bool {
		start := index * int64(m.ChunkSize())
		written, err := v.wroteWithin(start, min(start+int64(m.ChunkSize()), v.Size()))
		return !written && err == nil
	})
}

// unshare takes a range that may have been written out of the chunk map.
func (v *Volume) unshare(off, n int64) {
	if m := v.sharing.chunks.Load(); m != nil {
		m.Clear(off, n)
	}
}

// close ends the volume's boot and its chunk map. It may be called on nil, which stands for a volume that is not open.
func (v *Volume) close() {
	if v == nil {
		return
	}
	v.endBoot()
	v.sharing.mu.Lock()
	defer v.sharing.mu.Unlock()
	v.sharing.closed = true
	if m := v.sharing.chunks.Load(); m != nil {
		m.Close()
	}
}
