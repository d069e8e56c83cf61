// Package store keeps chunks on a node's disk: in the [Store] the copies that placement gave the node, which are
// durable, and in the [Cache] those that its own volumes have read, which may vanish at any time.
package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/agent/internal/lru"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// hotBytes of recently read chunks stay in memory, because a fleet asks for the same chunk at about the same time.
const hotBytes = 32 << 20

// Store holds a node's placed copies. It is safe for concurrent use.
type Store struct {
	// Admit, unless it is nil, may refuse the room for a copy. It is set before the first Put.
	Admit func(bytes int64) error

	rejected atomic.Int64
	folder   folder
	reads    *readQueue
	hot      *lru.Cache[Chunk]
	usage    usage
	guard    guard
	serial   atomic.Uint64 // makes the names of temporary files unique
	damaged  wake.Signal
}

// Open opens the store in a folder of the file system.
func Open(fs disk.FS, dir string) (*Store, error) {
	s := &Store{folder: folder{fs, dir}, hot: lru.New[Chunk](hotBytes), damaged: wake.NewSignal()}
	s.guard.init()
	s.reads = newReadQueue(s.readHot)
	if err := s.folder.recover(func(_ image.Digest, size int64) { s.usage.bytes, s.usage.files = s.usage.bytes+size, s.usage.files+1 }); err != nil {
		return nil, fmt.Errorf("opening the chunk store: %w", err)
	}
	return s, nil
}

// Bytes returns the size of the chunks held.
func (s *Store) Bytes() int64 { return s.usage.get() }

// Footprint returns the most that they take on the disk.
func (s *Store) Footprint() int64 { return s.usage.footprint() }

// Damaged receives a value after a copy was found damaged or gone.
func (s *Store) Damaged() <-chan struct{} { return s.damaged }

// Rejected counts the copies that were found damaged.
func (s *Store) Rejected() int64 { return s.rejected.Load() }

// Lacks reports whether there is certainly no file for the chunk. It reads nothing.
func (s *Store) Lacks(digest image.Digest) bool {
	_, err := s.folder.fs.Stat(s.folder.name(digest))
	return errors.Is(err, fs.ErrNotExist)
}

// Chunk is a copy as it was read.
type Chunk struct {
	// Stored is read-only.
	Stored []byte
	// Took is how long the read from disk took that ended At, which is earlier if the chunk was still in memory.
	Took time.Duration
	At   time.Time
}

// Get returns a copy. The error wraps fs.ErrNotExist if there is none, and image.ErrCorrupt if it was damaged and has
// been removed.
func (s *Store) Get(ctx context.Context, digest image.Digest, background bool) (Chunk, error) {
	if chunk, ok := s.hot.Get(digest); ok {
		return chunk, nil
	}
	if background && s.Lacks(digest) {
		return Chunk{}, fs.ErrNotExist
	}
	return s.reads.do(ctx, digest, background)
}

// Peek is Get in the background for the pool's maintenance, which must not push out of memory what instances read.
func (s *Store) Peek(ctx context.Context, digest image.Digest) (Chunk, error) {
	if chunk, ok := s.hot.Get(digest); ok {
		return chunk, nil
	}
	chunk, err := s.Get(ctx, digest, true)
	return chunk, errors.Join(err, s.Cool(digest))
}

// Remember keeps a chunk in memory for a while, as if it had been read from the disk. That does not make it a copy.
func (s *Store) Remember(digest image.Digest, chunk Chunk) {
	s.hot.Add(digest, chunk, int64(len(chunk.Stored)))
}

// Promote starts a background read of the chunk at once, if one is waiting for its turn.
func (s *Store) Promote(digest image.Digest) { s.reads.promote(digest) }

// Wait returns once the disk has finished the reads that their callers gave up on.
func (s *Store) Wait() { s.reads.wait() }

func (s *Store) readHot(digest image.Digest) (Chunk, error) {
	began := time.Now()
	stored, err := s.read(digest)
	if err != nil {
		return Chunk{}, err
	}
	chunk := Chunk{Stored: stored, Took: time.Since(began), At: time.Now()}
	s.hot.Add(digest, chunk, int64(len(stored)))
	return chunk, nil
}

func (s *Store) read(digest image.Digest) ([]byte, error) {
	stored, err := s.folder.read(digest)
	if errors.Is(err, syscall.EIO) { // a bad sector: another copy can be had, and will be written elsewhere
		err = fmt.Errorf("%w: %w", image.ErrCorrupt, err)
	}
	if errors.Is(err, image.ErrCorrupt) {
		err = errors.Join(err, s.Reject(digest))
	}
	return stored, err
}

// Reject removes a copy that turned out to be damaged.
func (s *Store) Reject(digest image.Digest) error {
	existed, err := s.delete(digest)
	if existed {
		s.rejected.Add(1)
		s.damaged.Send()
	}
	return err
}

func (s *Store) delete(digest image.Digest) (existed bool, err error) {
	s.hot.Remove(digest)
	name := s.folder.name(digest)
	err = s.usage.change(func() (int64, error) {
		entry, err := s.folder.fs.Stat(name)
		if err == nil {
			err = s.folder.fs.Remove(name)
		}
		if err != nil {
			return 0, err
		}
		return -entry.Size, nil
	})
	return err == nil, ignoreAbsence(err)
}

// Put makes a chunk durable. The caller has verified it. A file gets its name only once its content is on disk, so
// after a crash every name stands for a whole chunk.
func (s *Store) Put(digest image.Digest, stored []byte) error {
	s.guard.spare(digest)
	name := s.folder.name(digest)
	if _, err := s.read(digest); err != nil {
		if s.Admit != nil {
			if err := s.Admit(int64(len(stored))); err != nil {
				return err
			}
		}
		temporary := fmt.Sprintf("%s.%d", name, s.serial.Add(1))
		if err := s.folder.write(temporary, stored); err != nil {
			return err
		}
		err := s.usage.change(func() (int64, error) {
			isNew := s.Lacks(digest)
			if err := s.folder.fs.Rename(temporary, name); err != nil || !isNew {
				return 0, err
			}
			return int64(len(stored)), nil
		})
		if err != nil {
			return errors.Join(err, s.folder.fs.Remove(temporary))
		}
	}
	// Even a copy that was there may have been named a moment ago, by a Put that has yet to get here.
	return s.folder.fs.SyncDir(path.Dir(name))
}

// Cool drops a chunk from memory, the kernel's included, so that the next read goes to the disk.
func (s *Store) Cool(digest image.Digest) error {
	s.hot.Remove(digest)
	return s.folder.dropPages(digest)
}
