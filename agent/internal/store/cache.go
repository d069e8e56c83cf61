package store

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/evict"
	"github.com/paceline-io/paceline/internal/base/bufpool"
	"github.com/paceline-io/paceline/internal/nodecache/slots"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// sweepLimit bounds the chunks that one Sweep expires.
const sweepLimit = 512

// Cache is the node cache: plain, verified chunks in one file of slots, within a size and a time to live. The kernel
// decides how much of it stays in memory. It touches nothing outside its folder, and so no placed copy. It is safe for
// concurrent use.
//
// A chunk keeps its slot while the eviction policy keeps it or it is among the most recently used. The latter protects
// what was just prefetched, which no policy that counts uses would prefer to an old favourite.
type Cache struct {
	fs     disk.FS
	dir    string
	opened time.Time
	// replacing is held while the files are made anew.
	replacing *semaphore.Weighted

	mu       sync.Mutex // never held across I/O
	files    *cacheFiles
	slotSize int // that the pool's chunks need
	serial   uint64
	chunks   map[image.Digest]*cached
	index    *evict.Index
	recent   *simplelru.LRU[image.Digest, time.Duration] // with the time of the last use
	ttl      time.Duration
	// size bounds the cache, and recentSize the part of it that is kept for recent chunks.
	size, recentSize int64
}

// cached is a chunk with a slot.
type cached struct {
	slots.Chunk
	state cacheState
}

type cacheState uint8

const (
	// The slot of a chunk that is filling belongs to its Put, which frees it if the chunk has been dropped meanwhile.
	filling cacheState = iota
	// An unverified chunk is from before a restart, and is checked against its digest before its first use.
	unverified
	ready
)

// OpenCache opens the cache in a folder of the file system, with the default policy and no time to live. The chunks
// that it finds count as just arrived. It evicts nothing until Resize sets its size.
func OpenCache(fs disk.FS, dir string) *Cache {
	c := &Cache{
		fs: fs, dir: dir, opened: time.Now(), replacing: semaphore.NewWeighted(1),
		chunks: map[image.Digest]*cached{}, index: evict.New(), size: math.MaxInt64,
	}
	c.recent, _ = simplelru.NewLRU[image.Digest, time.Duration](math.MaxInt, nil) // it fails only for a size below one
	c.recover()
	return c
}

// SetPolicy sets the eviction policy ("LRU", "LFU", "WTinyLFU", or "" for the default) and how long a chunk may go
// unused (0 for ever). It keeps the chunks, does no I/O, and is cheap unless the policy changes.
func (c *Cache) SetPolicy(policy string, ttl time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.index.Configure(cmp.Or(evict.Policy(policy), evict.Default), ttl); err != nil {
		return fmt.Errorf("configuring the node cache: %w", err)
	}
	c.ttl = ttl
	return nil
}

// Resize bounds the cache to so many bytes.
func (c *Cache) Resize(bytes int64) error {
	return c.change(func() []int {
		c.size = bytes
		return c.fit()
	})
}

// KeepRecent keeps so many bytes of the most recently used chunks whatever the policy says, within half of the cache.
func (c *Cache) KeepRecent(bytes int64) error {
	return c.change(func() []int {
		c.recentSize = bytes
		return c.fit()
	})
}

// Capacity returns how many bytes the cache can hold now.
func (c *Cache) Capacity() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.capacity() * int64(c.slotSize)
}

// Bytes returns the size of the slots in use.
func (c *Cache) Bytes() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return int64(len(c.chunks)) * int64(c.slotSize)
}

// List returns the chunks in a bucket.
func (c *Cache) List(bucket byte) (entries []Entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for digest, chunk := range c.chunks {
		if digest[0] == bucket {
			entries = append(entries, Entry{digest, int64(chunk.Length)})
		}
	}
	return entries
}

// Find returns where a chunk is, if it is ready to be read. That is no use of it.
func (c *Cache) Find(digest image.Digest) (slots.Chunk, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if chunk := c.chunks[digest]; chunk != nil && chunk.state == ready {
		return chunk.Chunk, true
	}
	return slots.Chunk{}, false
}

// Preload reports whether a chunk is ready to be read, and if so has the kernel bring it into memory.
func (c *Cache) Preload(digest image.Digest) bool {
	chunk, files, ok := c.use(digest, ready)
	if ok {
		files.Preload(chunk)
	}
	return ok
}

// Read fills p from an offset in a chunk of the given length, and a hit is a use. Without wait, it does not wait for
// the drive. A chunk that cannot be read is a miss, and is dropped.
func (c *Cache) Read(digest image.Digest, length int, p []byte, off int, wait bool) bool {
	chunk, files, ok := c.use(digest, ready)
	if !ok || chunk.Length != length {
		return false
	}
	err := files.Read(chunk, p, off, wait)
	if err != nil && wait {
		c.reject(digest, chunk.Ref)
	}
	return err == nil
}

// Load returns a whole chunk, and a hit is a use. It is the only way to a chunk from before a restart.
func (c *Cache) Load(digest image.Digest) (*bufpool.Buffer, bool) {
	chunk, files, ok := c.use(digest, unverified)
	if !ok {
		return nil, false
	}
	plain := bufpool.Get(chunk.Length)
	if files.Read(chunk, plain.Bytes, 0, true) != nil || image.Sum(plain.Bytes) != digest {
		plain.Release()
		c.reject(digest, chunk.Ref)
		return nil, false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if now := c.chunks[digest]; now != nil && now.Ref == chunk.Ref {
		now.state = ready
	}
	return plain, true
}

// use finds a chunk that has reached a state, and records a use of it.
func (c *Cache) use(digest image.Digest, least cacheState) (slots.Chunk, *cacheFiles, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	chunk := c.chunks[digest]
	if chunk == nil || chunk.state < least {
		return slots.Chunk{}, nil, false
	}
	c.touch(digest)
	return chunk.Chunk, c.files, true
}

// Touch records a use of a chunk, even of one that has yet to be put. It does no I/O and waits for none.
func (c *Cache) Touch(digest image.Digest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.touch(digest)
}

// touch needs mu.
func (c *Cache) touch(digest image.Digest) {
	now := c.now()
	c.index.Use(digest, now)
	if c.recent.Contains(digest) {
		c.recent.Add(digest, now)
	}
}

// Put adds a chunk that the caller has verified, and reports whether the cache has it afterwards. It is not a use. If
// the chunk cannot be written, as on a full disk, nothing of it stays.
func (c *Cache) Put(digest image.Digest, plain []byte) (bool, error) {
	c.mu.Lock()
	if c.chunks[digest] != nil || len(plain) > c.slotSize || c.capacity() == 0 {
		defer c.mu.Unlock()
		return c.chunks[digest] != nil, nil
	}
	files, chunk := c.files, &cached{Chunk: slots.Chunk{Length: len(plain)}}
	c.chunks[digest] = chunk
	c.recent.Add(digest, c.now())
	freed := append(c.drop(c.index.Add(digest, int64(c.slotSize), c.now())), c.trimRecent()...)
	if c.chunks[digest] == nil { // the policy prefers all that it has
		c.mu.Unlock()
		return false, c.free(files, freed)
	}
	var slot int
	if len(freed) > 0 { // its space is allocated already
		slot, freed = freed[0], freed[1:]
	} else {
		slot = files.takeSlot()
	}
	c.serial++
	chunk.Ref = slots.NewRef(slot, c.serial)
	c.mu.Unlock()

	err := files.Write(chunk.Ref, digest, plain)

	c.mu.Lock()
	if err != nil && c.chunks[digest] == chunk {
		c.remove(digest)
	}
	kept := c.chunks[digest] == chunk
	if kept {
		chunk.state = ready
		files.markDirty(slot, c.now())
	} else {
		freed = append(freed, slot)
	}
	c.mu.Unlock()
	return kept, errors.Join(err, c.free(files, freed))
}

// Remove drops a chunk.
func (c *Cache) Remove(digest image.Digest) error {
	return c.change(func() []int { return c.remove(digest) })
}

// reject drops a chunk whose slot failed its check, unless that was because the chunk has moved.
func (c *Cache) reject(digest image.Digest, ref slots.Ref) {
	_ = c.change(func() []int { // a slot that cannot be freed is filled again like any other
		if chunk := c.chunks[digest]; chunk != nil && chunk.Ref == ref {
			return c.remove(digest)
		}
		return nil
	})
}

// Sweep drops a bounded number of expired chunks, and makes the files anew if they have been removed. It is meant to
// be called every few seconds.
func (c *Cache) Sweep() error {
	err := c.change(func() (freed []int) {
		for range sweepLimit {
			digest, used, ok := c.recent.GetOldest()
			if !ok || c.ttl == 0 || c.now()-used < c.ttl {
				break
			}
			c.recent.Remove(digest)
			freed = append(freed, c.drop([]image.Digest{digest})...)
		}
		return append(freed, c.drop(c.index.Expire(c.now(), sweepLimit))...)
	})
	return errors.Join(err, c.SetChunkSize(0))
}

// change runs update under mu, and then frees the slots that it returns.
func (c *Cache) change(update func() (freed []int)) error {
	c.mu.Lock()
	files, freed := c.files, update()
	c.mu.Unlock()
	return c.free(files, freed)
}

// The following need mu. Those that return slots have taken their chunks out, and the caller must free or fill them.

// capacity is in slots. Half of all numbers are left for the slots that are on their way to being free.
func (c *Cache) capacity() int64 {
	if c.files == nil {
		return 0
	}
	return min(max(c.size, 0)/int64(c.slotSize), slots.Limit/2)
}

func (c *Cache) recentSlots() int64 {
	return min(max(c.recentSize, 0)/int64(max(c.slotSize, 1)), c.capacity()/2)
}

// fit divides the capacity between the recent chunks and the policy.
func (c *Cache) fit() []int {
	return append(c.drop(c.index.Resize((c.capacity()-c.recentSlots())*int64(c.slotSize))), c.trimRecent()...)
}

func (c *Cache) trimRecent() []int {
	var old []image.Digest
	for int64(c.recent.Len()) > c.recentSlots() {
		digest, _, _ := c.recent.RemoveOldest()
		old = append(old, digest)
	}
	return c.drop(old)
}

func (c *Cache) remove(digest image.Digest) []int {
	c.index.Remove(digest)
	c.recent.Remove(digest)
	return c.drop([]image.Digest{digest})
}

// drop takes out those of the chunks that are neither recent nor kept by the policy.
func (c *Cache) drop(digests []image.Digest) (freed []int) {
	for _, digest := range digests {
		chunk := c.chunks[digest]
		if chunk == nil || c.index.Has(digest) || c.recent.Contains(digest) {
			continue
		}
		delete(c.chunks, digest)
		if chunk.state != filling {
			freed = append(freed, chunk.Ref.Slot())
		}
	}
	return freed
}

// now is read under mu, so that the index sees times in order.
func (c *Cache) now() time.Duration { return time.Since(c.opened) }
