package agent

import (
	"context"
	"time"

	"github.com/paceline-io/paceline/internal/nodecache/chunkmap"
)

// mapLifetime is how long the mounter may serve a chunk before the agent is asked for it again.
const mapLifetime = 5 * time.Minute

// ShareChunkMap returns what a mounter needs to serve a volume's cached chunks by itself.
func (a *Agent) ShareChunkMap(id string) (share chunkmap.Share, err error) {
	volumes, err := a.volumes()
	if err != nil {
		return share, err
	}
	if share.Cache, share.Replaced, err = a.cache.Share(); err != nil {
		return share, err
	}
	share.Map, err = volumes.ChunkMap(id, share.Cache.SlotSize())
	return share, err
}

// HeapCacheBytes returns how much of the Go heap cached chunks are expected to take.
func (a *Agent) HeapCacheBytes() int64 { return a.fetcher.HeapBytes() }

// mapResetter returns a task that empties the chunk maps now and then. The node cache does not see the mounter's hits,
// and would otherwise take the chunks that are read most for unused.
func (a *Agent) mapResetter() func(context.Context) error {
	last := time.Now()
	return func(context.Context) error {
		lifetime := mapLifetime
		if ttl := a.members.State().Settings.CacheTTL; ttl > 0 {
			lifetime = min(lifetime, ttl/2)
		}
		if w := a.writable.Load(); w != nil && time.Since(last) >= lifetime {
			w.volumes.ResetChunkMaps()
			last = time.Now()
		}
		return nil
	}
}
