package store

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/paceline-io/paceline/agent/internal/evict"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// sweepLimit bounds the chunks that one Sweep expires, and the failed deletions that it tries again.
const sweepLimit = 512

// Cache is the node cache: chunks fetched from peers, within a size and a time to live. It touches nothing outside its
// folder, and so no placed copy. It never syncs, since a file that a crash tore fails its checksum and is fetched again.
// It is safe for concurrent use.
//
// Only the holder of a chunk's claim writes or deletes its file, or adds it to the index. Anybody may take a chunk out
// of the index, and must then call delete, which spares a file that has been put again meanwhile. So whenever no call
// is under way, every file is in the index or in undeleted.
type Cache struct {
	folder folder
	opened time.Time

	mu        sync.Mutex // never held across I/O
	index     *evict.Index
	claimed   map[image.Digest]struct{}
	released  sync.Cond
	undeleted map[image.Digest]struct{} // files that the disk refused to delete
}

// OpenCache opens the cache in a folder of the file system, with the default policy and no time to live. The chunks
// that it finds count as just arrived. It evicts nothing until Resize sets its size.
func OpenCache(fs disk.FS, dir string) (*Cache, error) {
	c := &Cache{
		folder: folder{fs, dir}, opened: time.Now(), index: evict.New(),
		claimed: map[image.Digest]struct{}{}, undeleted: map[image.Digest]struct{}{},
	}
	c.released.L = &c.mu
	var refused []image.Digest
	if err := c.folder.recover(func(digest image.Digest, size int64) {
		refused = append(refused, c.index.Add(digest, size, 0)...)
	}); err != nil && fs.RemoveAll(dir) != nil { // it holds nothing that cannot be fetched again
		return nil, fmt.Errorf("opening the node cache: %w", err)
	}
	_ = c.delete(refused...) // Sweep tries again, and reports
	return c, nil
}

// SetPolicy sets the eviction policy ("LRU", "LFU", "WTinyLFU", or "" for the default) and how long a chunk may go
// unused (0 for ever). It keeps the chunks, does no I/O, and is cheap unless the policy changes.
func (c *Cache) SetPolicy(policy string, ttl time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.index.Configure(cmp.Or(evict.Policy(policy), evict.Default), ttl); err != nil {
		return fmt.Errorf("configuring the node cache: %w", err)
	}
	return nil
}

// Get returns a chunk's stored form, and a hit is a use. A chunk that has expired or cannot be read is a miss, and is
// forgotten.
func (c *Cache) Get(digest image.Digest) ([]byte, bool) {
	c.mu.Lock()
	now := c.now()
	expired := c.index.Expired(digest, now) && c.index.Remove(digest)
	held := c.index.Has(digest)
	if held {
		c.index.Use(digest, now)
	}
	c.mu.Unlock()

	if held {
		if stored, err := c.folder.read(digest); err == nil {
			return stored, true
		}
		return c.reread(digest)
	}
	if expired {
		_ = c.delete(digest) // Sweep tries again, and reports
	}
	return nil, false
}

// reread tells a damaged file from one that a Put was writing, and drops the former.
func (c *Cache) reread(digest image.Digest) ([]byte, bool) {
	held := c.claim(digest)
	defer c.release(digest)
	if !held {
		return nil, false
	}
	stored, err := c.folder.read(digest)
	if err != nil {
		_ = c.drop(digest) // Sweep tries again, and reports
		return nil, false
	}
	return stored, true
}

// Bytes returns the size of the chunks held.
func (c *Cache) Bytes() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.index.Bytes()
}

// Touch records a use that memory answered, even of a chunk that has yet to be put, or that has expired and is still
// there. It does no I/O and waits for none.
func (c *Cache) Touch(digest image.Digest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.index.Use(digest, c.now())
}

// Put adds a chunk that the caller has verified. It is not a use, and the policy may evict the chunk at once. If the
// chunk cannot be written, as on a full disk, nothing of it stays and nothing is evicted.
func (c *Cache) Put(digest image.Digest, stored []byte) error {
	evicted, err := c.write(digest, stored)
	return errors.Join(err, c.delete(evicted...))
}

// write leaves the deletions to its caller, since nobody may wait for a claim while holding one.
func (c *Cache) write(digest image.Digest, stored []byte) (evicted []image.Digest, err error) {
	size := int64(len(stored))
	c.mu.Lock()
	fits := c.index.Fits(size)
	c.mu.Unlock()
	if !fits {
		return nil, nil
	}

	c.claim(digest)
	defer c.release(digest)
	if err := c.folder.write(c.folder.name(digest), stored, false); err != nil {
		return nil, errors.Join(err, c.drop(digest))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.undeleted, digest)
	return c.index.Add(digest, size, c.now()), nil
}

// Remove drops a chunk.
func (c *Cache) Remove(digest image.Digest) error {
	held := c.claim(digest)
	defer c.release(digest)
	if !held {
		return nil
	}
	return c.drop(digest)
}

// Resize bounds the cache to so many bytes.
func (c *Cache) Resize(bytes int64) error {
	c.mu.Lock()
	evicted := c.index.Resize(bytes)
	c.mu.Unlock()
	return c.delete(evicted...)
}

// Sweep deletes a bounded number of expired chunks, and of files that could not be deleted before. It is meant to be
// called every few seconds, and costs nothing when there are none.
func (c *Cache) Sweep() error {
	c.mu.Lock()
	var retries []image.Digest
	for digest := range c.undeleted {
		if retries = append(retries, digest); len(retries) == sweepLimit {
			break
		}
	}
	expired := c.index.Expire(c.now(), sweepLimit)
	c.mu.Unlock()
	return c.delete(append(expired, retries...)...)
}

// delete removes the files of chunks that have left the index, unless they are back. It returns the first error, since
// a failing disk gives the same for thousands of files.
func (c *Cache) delete(digests ...image.Digest) (err error) {
	for _, digest := range digests {
		if held := c.claim(digest); !held {
			err = cmp.Or(err, c.drop(digest))
		}
		c.release(digest)
	}
	return err
}

// drop takes a chunk off the disk and out of the index. The caller holds its claim.
func (c *Cache) drop(digest image.Digest) error {
	name := c.folder.name(digest)
	err := ignoreAbsence(c.folder.fs.Remove(name))
	stays := false
	if err != nil { // a read-only disk refuses even to delete what is not there
		_, statErr := c.folder.fs.Stat(name)
		stays = statErr == nil
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.index.Remove(digest)
	if stays {
		c.undeleted[digest] = struct{}{}
	} else {
		delete(c.undeleted, digest)
	}
	return err
}

// claim waits for the sole right to change a chunk's file, and reports whether the chunk is then in the index.
func (c *Cache) claim(digest image.Digest) (held bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if _, taken := c.claimed[digest]; !taken {
			c.claimed[digest] = struct{}{}
			return c.index.Has(digest)
		}
		c.released.Wait()
	}
}

func (c *Cache) release(digest image.Digest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.claimed, digest)
	c.released.Broadcast()
}

// now is read under mu, so that the index sees times in order.
func (c *Cache) now() time.Duration { return time.Since(c.opened) }
