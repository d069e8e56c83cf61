package volume

import (
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/nodecache/chunkmap"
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
	m, err := v.sharing.open(v.Size(), chunkSize)
	if err != nil {
		return nil, fmt.Errorf("volume %q: %w", id, err)
	}
	if b := v.booting(); b != nil {
		b.Mounted()
	}
	return m, nil
}

func (s *sharing) open(size int64, chunkSize int) (*chunkmap.Map, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, fs.ErrClosed
	}
	if m := s.chunks.Load(); m != nil {
		return m, nil
	}
	m, err := chunkmap.New(size, chunkSize)
	s.chunks.Store(m)
	return m, err
}

// ResetChunkMaps sends the next read of each chunk of each volume through the agent. It leaves out the volumes
// that are booting, whose maps say what their profiles have yet to count.
func (s *Set) ResetChunkMaps() {
	for _, v := range s.open() {
		if v.booting() == nil {
			v.resetMap()
		}
	}
}

func (v *Volume) resetMap() {
	if m := v.sharing.chunks.Load(); m != nil {
		m.Reset()
	}
}

// share enters a chunk in the chunk map, once the node cache has it and if the volume has written none of it.
func (v *Volume) share(manifest *image.Manifest, index int64, digest image.Digest) {
	if m := v.mapFor(manifest); m != nil {
		v.fetcher.AfterFetch(digest, func() { v.enter(m, index, digest, v.unwritten) })
	}
}

// mapFor returns the volume's chunk map, or nil if it has none for the manifest's chunks.
func (v *Volume) mapFor(manifest *image.Manifest) *chunkmap.Map {
	if m := v.sharing.chunks.Load(); m != nil && m.ChunkSize() == manifest.ChunkSize() {
		return m
	}
	return nil
}

// unwritten reports false anywhere but at the volume's home, since only that hears of every write.
func (v *Volume) unwritten(off, n int64) bool {
	st := v.state.Load()
	return st.serves() == nil && st.layers.IsAll(overlay.Base, off, n) && v.state.Load() == st
}

// enter is share for a chunk that is not on its way to the node cache. unwritten may report false when in doubt.
func (v *Volume) enter(m *chunkmap.Map, index int64, digest image.Digest, unwritten func(off, n int64) bool) {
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
		// A volume that is about to leave gets no entries, since the node would not hear of the next home's writes.
		return v.state.Load().MovingTo == "" && unwritten(start, min(int64(m.ChunkSize()), v.Size()-start))
	})
}

// mounterOf is a volume's mounter as its boot sees it.
type mounterOf struct {
	manifest *image.Manifest
	volume   atomic.Pointer[Volume] // a boot may start before its volume has been made
}

func (o *mounterOf) Watch(index int64) bool {
	v := o.volume.Load()
	if v == nil {
		return false
	}
	m := v.mapFor(o.manifest)
	if m != nil {
		m.Watch(index)
	}
	return m != nil
}

func (o *mounterOf) Share(index int64, digest image.Digest) {
	o.volume.Load().share(o.manifest, index, digest)
}

func (o *mounterOf) ReadTime(index int64) (time.Time, bool) {
	return o.volume.Load().mapFor(o.manifest).ReadTime(index)
}

// unshare takes a range that may have been written out of the chunk map.
func (v *Volume) unshare(off, n int64) {
	if m := v.sharing.chunks.Load(); m != nil {
		m.Clear(off, n)
	}
}

// close ends the volume's background work, its boot and its chunk map. It may be called on nil, which stands for a volume
// that is not open.
func (v *Volume) close() {
	if v == nil {
		return
	}
	v.endBackground()
	v.endBoot()
	v.sharing.mu.Lock()
	defer v.sharing.mu.Unlock()
	v.sharing.closed = true
	if m := v.sharing.chunks.Load(); m != nil {
		m.Close()
	}
}
