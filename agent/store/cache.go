package store

import (
	"errors"
	"fmt"
	"math"

	"github.com/paceline-io/paceline/agent/internal/lru"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// Cache is the node cache: chunks fetched from peers, least recently used first out. It never syncs, since a file
// that a crash tore fails its checksum and is fetched again. It is safe for concurrent use.
type Cache struct {
	folder folder
	index  *lru.Cache[struct{}]
}

// OpenCache opens the cache in a folder of the file system. It evicts nothing until Resize sets its size.
func OpenCache(fs disk.FS, dir string) (*Cache, error) {
	c := &Cache{folder: folder{fs, dir}, index: lru.New[struct{}](math.MaxInt64)}
	if err := c.folder.recover(func(digest image.Digest, size int64) { c.index.Add(digest, struct{}{}, size) }); err != nil {
		return nil, fmt.Errorf("opening the node cache: %w", err)
	}
	return c, nil
}

// Get returns a chunk's stored form. A chunk that cannot be read is a miss, and is forgotten.
func (c *Cache) Get(digest image.Digest) ([]byte, bool) {
	if _, ok := c.index.Get(digest); !ok {
		return nil, false
	}
	stored, err := c.folder.read(digest)
	if err != nil {
		_ = c.Remove(digest) // the next Put overwrites what stays
		return nil, false
	}
	return stored, true
}

// Put adds a chunk that the caller has verified.
func (c *Cache) Put(digest image.Digest, stored []byte) error {
	if err := c.folder.write(c.folder.name(digest), stored, false); err != nil {
		return err
	}
	return c.delete(c.index.Add(digest, struct{}{}, int64(len(stored)))...)
}

// Remove drops a chunk.
func (c *Cache) Remove(digest image.Digest) error {
	if !c.index.Remove(digest) {
		return nil
	}
	return c.delete(digest)
}

// Resize bounds the cache to so many bytes.
func (c *Cache) Resize(bytes int64) error { return c.delete(c.index.Resize(bytes)...) }

func (c *Cache) delete(digests ...image.Digest) error {
	var errs []error
	for _, digest := range digests {
		errs = append(errs, ignoreAbsence(c.folder.fs.Remove(c.folder.name(digest))))
	}
	return errors.Join(errs...)
}
