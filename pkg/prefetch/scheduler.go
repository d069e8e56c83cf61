package prefetch

import (
	"context"
	"sync"
)

const (
	// An instance follows hints while at least leastTrust of its recent reads had been hinted. Each read moves that
	// share by trustStep of the way to all or nothing.
	leastTrust = 0.3
	fullTrust  = 0.7
	trustStep  = 1.0 / 8
	// Once it has begun to read, it may fetch firstCredit hints, and creditPerHit more for each that it then reads.
	// Until then the disks have nothing better to do, and it fetches them all.
	firstCredit  = 64
	creditPerHit = 4
)

// Options says how a Scheduler works. The zero value fetches hints alone, the earliest first.
type Options struct {
	Order Order
	// ReadAhead also fetches likely neighbours of a read that no hint foretold. It is what helps the instance that
	// leads a first rollout, and whose pace the others cannot beat.
	ReadAhead bool
	// Contention says, from 0 to 1, how much one fetch delays another beside it: 1 if both need the same disk, or
	// little but the same link. The higher it is, the surer a guess must be. It must not block, and nil stands for 0.
	Contention func() float64
}

// Scheduler decides what to prefetch for one instance. It is safe for concurrent use.
type Scheduler struct {
	options Options
	wake    chan struct{}

	mu        sync.Mutex
	chunks    map[int64]status
	hints     hintQueue
	trust     float64
	credit    int
	reading   bool
	following bool
	fleet     int64 // the greatest count of any hint
	ahead     readAhead
	demands   int
	fetching  int
}

// status holds what has happened to a chunk.
type status struct{ hinted, fetched, read bool }

// NewScheduler returns a scheduler with nothing to fetch.
func NewScheduler(options Options) *Scheduler {
	if options.Contention == nil {
		options.Contention = func() float64 { return 0 }
	}
	return &Scheduler{
		options: options, wake: make(chan struct{}, 1), chunks: map[int64]status{},
		hints: hintQueue{order: options.Order}, trust: 1, credit: firstCredit,
	}
}

// Offer queues hints. A chunk is fetched at most once, however often it is hinted.
func (s *Scheduler) Offer(hints []Hint) {
	s.change(func() {
		for _, hint := range hints {
			s.fleet = max(s.fleet, hint.Count)
			chunk := s.chunks[hint.Chunk]
			chunk.hinted = true
			s.chunks[hint.Chunk] = chunk
			if s.wanted(hint.Chunk) {
				s.hints.add(hint)
			}
		}
	})
}

// Read notes the instance's first read of a chunk, and reports whether a hint foretold it.
func (s *Scheduler) Read(chunk int64) (hinted bool) {
	s.change(func() {
		hinted, s.reading = s.chunks[chunk].hinted, true
		if hinted && s.chunks[chunk].fetched {
			s.credit += creditPerHit
		} else if hinted && s.trust > fullTrust {
			s.credit++ // or a run of stale hints would end prefetching for good
		}
		s.chunks[chunk] = status{read: true}
		s.trust -= s.trust * trustStep
		if hinted {
			s.trust += trustStep
		}
		if s.options.ReadAhead {
			s.ahead.learn(chunk, func(other int64) bool { return s.chunks[other].read })
			if !hinted && !s.following {
				s.ahead.guess(chunk, worthwhile(s.options.Contention(), s.fleet), s.wanted)
			}
		}
	})
	return hinted
}

// Follow says whether enough other instances were ahead of this one at its last miss. While they are, it leaves
// read-ahead to them: their guesses bring the chunks off the disks for all.
func (s *Scheduler) Follow(following bool) {
	s.change(func() {
		if s.following = following; following {
			s.ahead.backlog = nil
		}
	})
}

func (s *Scheduler) wanted(chunk int64) bool {
	return chunk >= 0 && !s.chunks[chunk].fetched && !s.chunks[chunk].read
}

// Yield holds back hints until resume is called, once. Calls may overlap. Read-ahead goes on, since it is of use only
// if it travels beside the miss that caused it.
func (s *Scheduler) Yield() (resume func()) {
	s.change(func() { s.demands++ })
	return func() { s.change(func() { s.demands-- }) }
}

// Run calls fetch for one chunk after another, up to window at a time. It returns when ctx has ended and every call
// has returned. A fetch that fails is not tried again: the instance will ask if it needs the chunk. A chunk may lie
// beyond the end of the image.
func (s *Scheduler) Run(ctx context.Context, window int, fetch func(ctx context.Context, chunk int64)) {
	var fetches sync.WaitGroup
	defer fetches.Wait()
	for ctx.Err() == nil {
		if chunk, ok := s.start(window); ok {
			fetches.Go(func() {
				fetch(ctx, chunk)
				s.change(func() { s.fetching-- })
			})
			continue
		}
		select {
		case <-s.wake:
		case <-ctx.Done():
		}
	}
}

func (s *Scheduler) start(window int) (chunk int64, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.fetching < window {
		if chunk, ok = s.next(); !ok {
			break
		}
		if s.wanted(chunk) {
			s.chunks[chunk] = status{hinted: s.chunks[chunk].hinted, fetched: true}
			s.fetching++
			return chunk, true
		}
	}
	return 0, false
}

// next prefers a hint, which others have read, to a guess.
func (s *Scheduler) next() (chunk int64, ok bool) {
	if s.demands == 0 && s.trust >= leastTrust && s.credit > 0 && s.hints.Len() > 0 {
		if chunk = s.hints.take().Chunk; s.reading && s.wanted(chunk) {
			s.credit--
		}
		return chunk, true
	}
	return s.ahead.next()
}

func (s *Scheduler) change(apply func()) {
	s.mu.Lock()
	apply()
	s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}
