package store

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"sync"

	"github.com/paceline-io/paceline/pkg/image"
)

// Buckets is the number of parts in which a store or a cache is listed. A chunk's bucket is the first byte of its
// digest.
const Buckets = 256

// Entry is a chunk's file.
type Entry struct {
	Digest image.Digest
	Size   int64
}

// List returns the copies in a bucket.
func (s *Store) List(bucket byte) ([]Entry, error) { return s.folder.bucket(bucket) }

// VerifyAndPin reports for each chunk whether its copy is sound and durable, which it reads from the disk behind guests'
// reads. No Removal that is under way takes any of them.
func (s *Store) VerifyAndPin(ctx context.Context, digests []image.Digest) ([]bool, error) {
	held, folders := make([]bool, len(digests)), map[string]bool{}
	for i, digest := range digests {
		s.guard.spare(digest)
		s.hot.Remove(digest)
		switch _, err := s.Peek(ctx, digest); {
		case err == nil:
			if held[i] = !s.Lacks(digest); held[i] { // or it was only remembered
				folders[path.Dir(s.folder.name(digest))] = true
			}
		case !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, image.ErrCorrupt):
			return nil, err
		}
	}
	for folder := range folders { // a Put may have named a file, and have yet to sync the name
		if err := s.folder.fs.SyncDir(folder); err != nil {
			return nil, err
		}
	}
	return held, nil
}

// A Removal deletes copies on evidence that is gathered after it began. It spares every chunk that is put or vouched
// for from then on, since somebody who is not in that evidence relies on it.
type Removal struct {
	store  *Store
	spared map[image.Digest]struct{} // guarded by store.guard.mu
}

// BeginRemoval starts a removal. The caller must End it.
func (s *Store) BeginRemoval() *Removal {
	r := &Removal{store: s, spared: map[image.Digest]struct{}{}}
	s.guard.mu.Lock()
	defer s.guard.mu.Unlock()
	s.guard.removals[r] = struct{}{}
	return r
}

// End ends the removal.
func (r *Removal) End() {
	g := &r.store.guard
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.removals, r)
}

// Remove deletes a copy unless it is spared, and reports whether it is gone. A crash may bring it back.
func (r *Removal) Remove(digest image.Digest) (bool, error) {
	g := &r.store.guard
	g.mu.Lock()
	if _, spared := r.spared[digest]; spared {
		g.mu.Unlock()
		return false, nil
	}
	g.deleting[digest]++
	g.mu.Unlock()

	_, err := r.store.delete(digest)

	g.mu.Lock()
	defer g.mu.Unlock()
	if g.deleting[digest]--; g.deleting[digest] == 0 {
		delete(g.deleting, digest)
	}
	g.deleted.Broadcast()
	return err == nil, err
}

// guard orders removals against those who rely on a copy.
type guard struct {
	mu       sync.Mutex // never held across I/O
	removals map[*Removal]struct{}
	deleting map[image.Digest]int
	deleted  sync.Cond
}

func (g *guard) init() {
	g.removals, g.deleting, g.deleted.L = map[*Removal]struct{}{}, map[image.Digest]int{}, &g.mu
}

// spare keeps the removals under way from a chunk. If one is deleting it already, that is over when spare returns.
func (g *guard) spare(digest image.Digest) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for r := range g.removals {
		r.spared[digest] = struct{}{}
	}
	for g.deleting[digest] > 0 {
		g.deleted.Wait()
	}
}
