// Package overlay keeps what volumes have written over their images.
//
// A write goes to the node's write cache, which later destages it into the volume's overlay: a sparse data file and a
// map of the sectors that it holds, with their checksums. A read takes each sector from the first of these that has it:
// the write cache, the overlay, the base image. The map is by sector, so no write ever needs the base.
//
// A long write to sectors that the volume has never written skips the cache, and goes directly to the data file.
//
// Data is durable before the map that points to it, and the map before the write cache forgets.
package overlay

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

// Config describes a store.
type Config struct {
	// Disk holds the overlays, and its model gives tracks and access times.
	Disk *disk.Disk
	// CacheFS holds the write cache, in files in its root whose names start with "write-cache".
	CacheFS disk.FS
	// SeparateCache says that CacheFS is not on Disk.
	SeparateCache bool
	StoreID       string
	Clock         disk.Clock
	// Bytes and Cleaning are those of [nvcache.Settings].
	Bytes    int64
	Cleaning nvcache.Cleaning
	// PutAside is that of [nvcache.Config].
	PutAside func(cause error, name string)
}

// Store is a node's overlays and the write cache that they share. It is safe for concurrent use, though calls for one
// folder must not overlap.
type Store struct {
	disk  *disk.Disk
	cache *nvcache.Cache
	clock disk.Clock
	// direct says which writes skip the cache.
	direct directPolicy

	mu   sync.Mutex
	open map[string]*Overlay // by folder
	// directStats holds what the cache does not see.
	directStats nvcache.Stats
}

// Open recovers the write cache, or creates it.
func Open(c Config) (*Store, error) {
	s := &Store{disk: c.Disk, clock: c.Clock, direct: defaultDirectPolicy, open: map[string]*Overlay{}}
	if s.clock == nil {
		s.clock = disk.SystemClock{}
	}
	if c.SeparateCache {
		// The log then costs the disk nothing, and a flush of it waits for no seek. Only a stream gains by skipping it.
		s.direct.unflushed = s.direct.commit
	}
	var err error
	s.cache, err = nvcache.Open(nvcache.Config{
		FS: c.CacheFS, StoreID: c.StoreID, Clock: c.Clock, SinceRead: c.Disk.SinceRead, PutAside: c.PutAside,
		Settings: nvcache.Settings{Bytes: c.Bytes, Cleaning: c.Cleaning, Model: c.Disk.Model()},
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Configure changes the write cache, and picks up the disk's present model. It is cheap unless a size changes; then it
// destages everything first.
func (s *Store) Configure(bytes int64, cleaning nvcache.Cleaning) error {
	return s.cache.Configure(nvcache.Settings{Bytes: bytes, Cleaning: cleaning, Model: s.disk.Model()})
}

// Err returns the failure that has stopped the write cache, if any.
func (s *Store) Err() error { return s.cache.Err() }

// Usage returns the space that the open overlays take.
func (s *Store) Usage() (total int64) {
	for _, o := range s.all() {
		for _, file := range []disk.File{o.files.data, o.files.mapFile} {
			bytes, _ := file.Usage() // one that is closed meanwhile takes none
			total += bytes
		}
	}
	return total
}

func (s *Store) all() []*Overlay {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.open))
}

// Create makes an empty overlay in an existing folder, durably. It replaces one that is there and not open.
func (s *Store) Create(dir string, size int64) (*Overlay, error) {
	if err := checkVolumeSize(size); err != nil {
		return nil, err
	}
	if s.find(dir) != nil {
		return nil, fmt.Errorf("the overlay in %s is open: %w", dir, fs.ErrExist)
	}
	if err := s.Discard(dir); err != nil {
		return nil, err
	}
	f, err := createFiles(s.disk, dir, header{Size: size, ID: nvcache.NewID(), CacheID: s.cache.ID()})
	if err != nil {
		return nil, fmt.Errorf("create an overlay in %s: %w", dir, err)
	}
	return s.attach(dir, f)
}

func checkVolumeSize(size int64) error {
	if size <= 0 || size > maxSize || size%disk.SectorSize != 0 {
		return fmt.Errorf("volume size %d is not a multiple of %d from one sector to 1 PiB", size, disk.SectorSize)
	}
	return nil
}

// Attach opens an overlay from an earlier run. It refuses one whose files or write cache are gone, since the volume
// would silently lack writes. It may be tried again at any time, also after Recovered.
func (s *Store) Attach(dir string) (*Overlay, error) {
	if s.find(dir) != nil {
		return nil, fmt.Errorf("the overlay in %s is open: %w", dir, fs.ErrExist)
	}
	f, err := openFiles(s.disk, dir, s.cache.ID())
	if err != nil {
		return nil, fmt.Errorf("open the overlay in %s: %w", dir, err)
	}
	return s.attach(dir, f)
}

func (s *Store) attach(dir string, f *files) (*Overlay, error) {
	f.direct.policy = s.direct
	volume, err := s.cache.Attach(f.header.ID, &backing{files: f, disk: s.disk, name: path.Join(dir, dataName)})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("attach the overlay in %s: %w", dir, err), f.close())
	}
	o := &Overlay{store: s, dir: dir, files: f, volume: volume, growing: semaphore.NewWeighted(1)}
	o.size.Store(f.header.Size)
	// Writes only ever move from the cache to the files, so looking in this order misses none.
	o.touched.Store(!volume.Empty() || !f.sectors.empty())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open[dir] = o
	return o, nil
}

func (s *Store) find(dir string) *Overlay {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.open[dir]
}

// Recovered is called once every surviving volume has been offered to Attach. The cached writes of the others are parked
// beside the write cache until they are attached or discarded. After an error the store is still usable.
func (s *Store) Recovered() error { return s.cache.Recovered() }

// Discard destroys the overlay in a folder, with its cached and parked writes. It works as well on one that could not
// be attached, or that is not there. The caller then removes the folder.
func (s *Store) Discard(dir string) error {
	if o := s.find(dir); o != nil {
		return o.Discard()
	}
	h, unreadable := peekHeader(s.disk, dir)
	if err := removeMap(s.disk, dir); err != nil {
		return err
	}
	if unreadable == nil {
		return s.cache.Discard(h.ID)
	}
	return nil
}

// Remove is Discard that also removes the overlay's files, for a folder that holds others too.
func (s *Store) Remove(dir string) error {
	if err := s.Discard(dir); err != nil {
		return err
	}
	for _, name := range []string{dataName, journalName} {
		if err := s.disk.Remove(path.Join(dir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Close makes every write durable and closes all overlays.
func (s *Store) Close() error {
	err := s.cache.Close()
	for _, o := range s.all() {
		o.files.direct.close()
		err = errors.Join(err, o.files.commitDirect(context.Background()), o.close())
	}
	return err
}
