// Package prefetch lets slow instances of an image learn from fast ones, after Nicolae, Cappello and Antoniu,
// "Optimizing multi-deployment on clouds by means of self-adaptive prefetching" (Euro-Par 2011).
//
// Instances that boot from one image read nearly the same chunks in nearly the same order. A [Profile] counts how
// many of them read each chunk, and how long after their first read. A chunk that enough of them read becomes a
// [Hint]. Each node caches the hints in a [View] and passes them on, and a [Scheduler] fetches them for one instance
// while that instance is not waiting for a read of its own.
//
// The package does no I/O and reads no clock.
package prefetch

import (
	"math/bits"
	"math/rand/v2"
	"sync"
	"time"
)

const (
	// MaxChunks bounds the chunks that a profile remembers, and so its memory and the size of an Update.
	MaxChunks = 1 << 16
	// indexLimit bounds a chunk's index, and so the depth of the tree.
	indexLimit = 1 << 40
	// timeLimit bounds the time of an access, so that sums cannot overflow.
	timeLimit = time.Hour
)

// Access is an instance's first read of a chunk, timed from its first read of any.
type Access struct {
	Chunk int64
	At    time.Duration
}

// Hint names a chunk worth fetching: Count instances read it, on average Mean after their first read.
type Hint struct {
	Chunk int64
	Count int64
	Mean  time.Duration
}

// Batch is a part of what one instance read. An instance reports each chunk once, and sets First on its first batch.
type Batch struct {
	First    bool
	Accesses []Access
}

// Threshold is the percentage of a profile's instances that must have read a chunk before it is hinted.
type Threshold int

func (t Threshold) count(instances int64) int64 {
	return max(1, (int64(t)*instances+99)/100)
}

// Profile is the access pattern of an image: a sparse segment tree over chunk indexes. It is safe for concurrent use.
type Profile struct {
	mu        sync.Mutex
	at        Cursor
	instances int64
	chunks    int64
	root      *segment
	span      int64 // the root covers [0, span), a power of two
}

// segment covers a range of chunks, and a leaf covers one. An inner segment holds the greatest count and stamp
// below it, so a search skips it whole if it is under the threshold or the reader has it already.
type segment struct {
	halves [2]*segment
	count  int64
	stamp  uint64        // the profile's version when there was last news here
	mean   time.Duration // leaves only
}

// NewProfile returns a profile that has seen no instance.
func NewProfile() *Profile {
	return &Profile{at: Cursor{Origin: rand.Uint64() | 1}, root: &segment{}, span: 1}
}

// Size returns the number of instances recorded, and of chunks that any of them read.
func (p *Profile) Size() (instances, chunks int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.instances, p.chunks
}

// Record adds what an instance read. Accesses out of range, and new chunks beyond MaxChunks, are ignored.
//
// Readers are not told of every count. A chunk is news when it reaches the threshold, and again whenever its count
// has doubled, so the hints sent grow with the logarithm of the fleet.
func (p *Profile) Record(batch Batch, threshold Threshold) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if batch.First {
		p.instances++
	}
	needed := threshold.count(p.instances)
	for _, access := range batch.Accesses {
		if access.At < 0 || access.At > timeLimit {
			continue
		}
		p.update(access.Chunk, func(leaf *segment) {
			leaf.count++
			leaf.mean += (access.At - leaf.mean) / time.Duration(leaf.count)
			if leaf.count == needed || bits.OnesCount64(uint64(leaf.count)) == 1 {
				p.at.Version++
				leaf.stamp = p.at.Version
			}
		})
	}
}

// update applies change to a chunk's leaf, making it if there is room, and carries the result up to the root.
func (p *Profile) update(chunk int64, change func(leaf *segment)) {
	if chunk < 0 || chunk >= indexLimit {
		return
	}
	for ; chunk >= p.span; p.span *= 2 {
		p.root = &segment{halves: [2]*segment{p.root}, count: p.root.count, stamp: p.root.stamp}
	}
	p.descend(p.root, p.span, chunk, change)
}

func (p *Profile) descend(s *segment, span, chunk int64, change func(leaf *segment)) {
	full := p.chunks == MaxChunks
	if span == 1 {
		if s.count == 0 {
			if full {
				return
			}
			p.chunks++
		}
		change(s)
		return
	}
	span /= 2
	half := &s.halves[chunk/span]
	if *half == nil {
		if full {
			return
		}
		*half = &segment{}
	}
	p.descend(*half, span, chunk%span, change)
	s.count, s.stamp = max(s.count, (*half).count), max(s.stamp, (*half).stamp)
}

// Since returns the hints that a reader at the cursor lacks, in the order of their chunks.
func (p *Profile) Since(have Cursor, threshold Threshold) Update {
	p.mu.Lock()
	defer p.mu.Unlock()
	update := Update{From: have.versionIn(p.at.Origin), To: p.at}
	update.Hints = p.root.search(nil, 0, p.span, threshold.count(p.instances), update.From)
	return update
}

func (s *segment) search(hints []Hint, first, span, needed int64, after uint64) []Hint {
	switch {
	case s == nil || s.count < needed || s.stamp <= after:
		return hints
	case span == 1:
		return append(hints, Hint{Chunk: first, Count: s.count, Mean: s.mean})
	}
	span /= 2
	hints = s.halves[0].search(hints, first, span, needed, after)
	return s.halves[1].search(hints, first+span, span, needed, after)
}
