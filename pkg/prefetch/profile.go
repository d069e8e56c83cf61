// Package prefetch lets slow instances of an image learn from fast ones, after Nicolae, Cappello and Antoniu,
// "Optimizing multi-deployment on clouds by means of self-adaptive prefetching" (Euro-Par 2011).
//
// Instances that boot from one image read nearly the same chunks in nearly the same order. A [Profile] counts how
// many of them read each chunk, and how long after their first read. A chunk that enough of them read becomes a
// [Hint]. Each node caches the hints in a [View] and passes them on, and a [Scheduler] fetches them for one instance
// while that instance is not waiting for a read of its own. Beyond the paper, a profile forgets what is no longer
// read, and a scheduler reads ahead for the instance that has nobody to follow.
//
// The package does no I/O.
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
	// waveLimit ends a wave whose instances never all finish, as when they come one after another without a pause.
	waveLimit = 5 * time.Minute
	// one is the weight of an instance in the last wave that ended.
	one = 1 << 10
	// A chunk is forgotten once its weight is less than one part in forgetBelow of all instances'.
	forgetBelow = 128
)

// Access is an instance's first read of a chunk, timed from its first read of any.
type Access struct {
	Chunk int64
	At    time.Duration
}

// Hint names a chunk worth fetching: Count instances read it, on average Mean after their first read. Instances of
// earlier waves count for less.
type Hint struct {
	Chunk int64
	Count int64
	Mean  time.Duration
}

// Batch is a part of what one instance read. An instance reports each chunk once. It sets First on its first batch,
// and Last on its last.
type Batch struct {
	First, Last bool
	Accesses    []Access
}

// Threshold is the percentage of a profile's instances that must have read a chunk before it is hinted.
type Threshold int

func (t Threshold) of(instances int64) int64 {
	return max(1, (int64(t)*instances+99)/100)
}

// Profile is the access pattern of an image. It is safe for concurrent use.
//
// Instances that boot together form a wave. A chunk is hinted if it reaches the threshold within the present wave or
// within the past ones. The two are kept apart because a thousand instances that have just started say nothing against
// what one finished instance has read. When a wave ends, the weight of all before it is halved.
type Profile struct {
	mu       sync.Mutex
	at       Cursor
	tree     tree
	recorded int64 // instances, ever
	wave     int64 // instances of the present wave
	past     int64 // weight of the earlier ones
	booting  int64
	began    time.Time // of the present wave
}

// NewProfile returns a profile that has seen no instance.
func NewProfile() *Profile { return &Profile{at: newOrigin()} }

// newOrigin starts at version 1, which is the stamp of all that a profile has from the start.
func newOrigin() Cursor { return Cursor{Origin: rand.Uint64() | 1, Version: 1} }

// Size returns the number of instances ever recorded, and of chunks remembered.
func (p *Profile) Size() (instances, chunks int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.recorded, p.tree.leaves
}

// Cursor returns what a reader has once it is up to date.
func (p *Profile) Cursor() Cursor {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.at
}

// Record adds what an instance read. Accesses out of range, and new chunks beyond MaxChunks, are ignored.
//
// Readers are not told of every count. A chunk is news when it reaches the threshold, and again whenever its count
// has doubled, so the hints sent grow with the logarithm of the fleet. A chunk that the past vouches for is no news.
func (p *Profile) Record(batch Batch, threshold Threshold, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// The first batch of an instance may have gone to a copy of the profile that has been lost since.
	if batch.First || p.wave == 0 && len(batch.Accesses) > 0 {
		if p.booting == 0 || now.Sub(p.began) > waveLimit {
			p.endWave()
			p.began = now
		}
		p.recorded++
		p.wave++
		p.booting++
	}
	if batch.Last {
		p.booting = max(0, p.booting-1)
	}

	needed, neededPast := threshold.of(p.wave), threshold.of(p.past)
	for _, access := range batch.Accesses {
		if access.At < 0 || access.At > timeLimit {
			continue
		}
		p.tree.update(access.Chunk, func(leaf *tally) {
			leaf.count++
			leaf.mean += (access.At - leaf.mean) * one / time.Duration(leaf.past/2+leaf.count*one)
			if leaf.past < neededPast && (leaf.count == needed || bits.OnesCount64(uint64(leaf.count)) == 1) {
				p.at.Version++
				leaf.stamp = p.at.Version
			}
		})
	}
}

// endWave makes the present wave part of the past. Readers start over, since that is how they drop a hint.
func (p *Profile) endWave() {
	if p.wave == 0 {
		return
	}
	p.past, p.tree = p.folded()
	p.wave, p.booting, p.at = 0, 0, newOrigin()
}

// folded returns the past as it would be if the present wave ended.
func (p *Profile) folded() (past int64, t tree) {
	fold := func(past, count int64) int64 {
		if p.wave == 0 {
			return past
		}
		return past/2 + min(count, p.wave)*one
	}
	past = fold(p.past, p.wave)
	p.tree.each(func(chunk int64, leaf tally) {
		if weight := fold(leaf.past, leaf.count); weight > 0 && weight*forgetBelow >= past {
			t.update(chunk, func(kept *tally) { *kept = tally{past: weight, stamp: 1, mean: leaf.mean} })
		}
	})
	return past, t
}

// Since returns the hints that a reader at the cursor lacks, in the order of their chunks.
func (p *Profile) Since(have Cursor, threshold Threshold) Update {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.booting == 0 {
		p.endWave()
	}
	update := Update{From: have.versionIn(p.at.Origin), To: p.at}
	needed, neededPast := threshold.of(p.wave), threshold.of(p.past)
	p.tree.search(
		func(t tally) bool { return t.stamp > update.From && (t.count >= needed || t.past >= neededPast) },
		func(chunk int64, leaf tally) {
			update.Hints = append(update.Hints, Hint{Chunk: chunk, Count: leaf.count + (leaf.past+one-1)/one, Mean: leaf.mean})
		})
	return update
}

// Chunks returns the chunks that the profile remembers, in order.
func (p *Profile) Chunks() (chunks []int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tree.each(func(chunk int64, _ tally) { chunks = append(chunks, chunk) })
	return chunks
}

// Heir returns a profile for another image, given where that image has this one's chunks. Chunks without a place are
// left out. The inheritance weighs as much as one instance, so the heir's own record soon outweighs it.
func (p *Profile) Heir(places map[int64]int64) *Profile {
	p.mu.Lock()
	defer p.mu.Unlock()
	past, folded := p.folded()
	heir := &Profile{at: newOrigin(), past: one}
	folded.each(func(chunk int64, leaf tally) {
		if place, ok := places[chunk]; ok {
			heir.tree.update(place, func(t *tally) { *t = tally{past: max(t.past, leaf.past*one/past), stamp: 1, mean: leaf.mean} })
		}
	})
	return heir
}
