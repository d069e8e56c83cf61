package overlay

import (
	"time"

	"github.com/paceline-io/paceline/pkg/nvcache"
)

// Stats returns the write cache's counts, and adds direct writes to its writes and to its disk writes. They are never
// dirty bytes: the file system has taken their space by the time they return.
func (s *Store) Stats() nvcache.Stats {
	stats := s.cache.Stats()
	s.mu.Lock()
	defer s.mu.Unlock()
	stats.Writes += s.directStats.Writes
	stats.DiskWrites += s.directStats.DiskWrites
	stats.WriteTime += s.directStats.WriteTime
	stats.FlushTime += s.directStats.FlushTime
	return stats
}

// countDirect counts a direct write that has just ended. It is one write to the disk, so the cache has saved nothing.
func (s *Store) countDirect(began time.Time) {
	took := s.clock.Now().Sub(began)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.directStats.Writes++
	s.directStats.DiskWrites++
	s.directStats.WriteTime += took
}

// countCommit counts the time that a flush has just waited for direct writes.
func (s *Store) countCommit(began time.Time) {
	took := s.clock.Now().Sub(began)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.directStats.FlushTime += took
}
