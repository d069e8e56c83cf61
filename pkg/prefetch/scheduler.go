package prefetch

import (
	"context"
	"math"
	"sync"
	"time"
)

const (
	// An instance follows hints while at least leastTrust of its recent reads had been hinted. Each read moves that
	// share by trustStep of the way to all or nothing.
	leastTrust = 0.3
	fullTrust  = 0.7
	trustStep  = 1.0 / 8
	// Once it has begun to read, it may fetch firstCredit hints, and creditPerHit more for each that it then reads.
	// Until then the disks have nothing better to do, and it fetches them all. At full trust, a hint is paid for only
	// when the instance has come to its time: before that, nothing says that it is wrong.
	firstCredit  = 64
	creditPerHit = 4
	// A fetch cannot be taken back. So Options.Window counts for no more than waryWindow short of full trust, and at full
	// trust for one more with each fetch that has ended, as in TCP's slow start.
	waryWindow = 8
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
	// Paced spreads the fetching of hints over the time until they are due. It has no effect with MostAccessed.
	Paced bool
	// Busy says whether the node has no processor to spare. Meanwhile no guess is fetched and, with Paced, no hint
	// before it is due. It must not block, and nil stands for false.
	Busy func() bool
	// Window says how many fetches may be in flight now, within the limit given to Run. It must not block, and nil
	// stands for that limit.
	Window func() int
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
	finished  int // fetches

	clock instanceClock
	pacer pacer
	// shift turns the instance's time into the profile's, as of its last hinted read.
	shift time.Duration
	// recent holds the mean times of its last two hinted reads. One alone may be far out of order.
	recent [2]time.Duration
	unpaid []time.Duration // the mean times of the hints that were fetched ahead of both
}

// status holds what has happened to a chunk.
type status struct {
	hinted, fetched, read bool
	mean                  time.Duration
}

// NewScheduler returns a scheduler with nothing to fetch.
func NewScheduler(options Options) *Scheduler {
	if options.Contention == nil {
		options.Contention = func() float64 { return 0 }
	}
	if options.Busy == nil {
		options.Busy = func() bool { return false }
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
			chunk.hinted, chunk.mean = true, hint.Mean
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
		s.clock.read()
		if hinted {
			s.reach(s.chunks[chunk].mean)
		}
		if hinted && s.chunks[chunk].fetched {
			s.credit += creditPerHit
		} else if hinted && s.trust > fullTrust {
			s.credit++ // or a run of stale hints would end prefetching for good
		}
		s.chunks[chunk] = status{hinted: hinted, read: true}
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

// reach notes that the instance has come to a time of the profile.
func (s *Scheduler) reach(mean time.Duration) {
	s.shift, s.recent = mean-s.clock.now(), [2]time.Duration{s.recent[1], mean}
	for len(s.unpaid) > 0 && s.reached(s.unpaid[0]) {
		s.unpaid = s.unpaid[1:]
		s.credit--
	}
}

func (s *Scheduler) reached(mean time.Duration) bool { return mean <= min(s.recent[0], s.recent[1]) }

// Elapsed returns the time since the instance's first read, without that in which it waited. It is the time to give
// an [Access].
func (s *Scheduler) Elapsed() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.clock.now()
}

// Wait notes that the instance waits for a chunk, until done is called, once. Calls may overlap. It reports whether
// the scheduler is behind: hints are coming true, and one foretold this chunk. If it yielded then, it would stay behind.
func (s *Scheduler) Wait(chunk int64) (done func(), behind bool) {
	s.change(func() {
		s.clock.wait(1)
		behind = s.chunks[chunk].hinted && s.trust > fullTrust
	})
	return func() { s.change(func() { s.clock.wait(-1) }) }, behind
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
		chunk, ok, delay := s.start(window)
		if ok {
			fetches.Go(func() {
				fetch(ctx, chunk)
				s.change(func() { s.fetching, s.finished = s.fetching-1, s.finished+1 })
			})
			continue
		}
		var due <-chan time.Time
		if delay > 0 {
			due = time.After(delay)
		}
		select {
		case <-s.wake:
		case <-due:
		case <-ctx.Done():
		}
	}
}

// start takes the chunk to fetch now, and prefers a hint, which others have read, to a guess. If there is none, a
// delay above 0 says when to ask again.
func (s *Scheduler) start(limit int) (chunk int64, ok bool, delay time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fetching >= min(limit, s.window()) {
		return 0, false, 0
	}
	chunk, ok, delay = s.nextHint()
	if !ok && len(s.ahead.backlog) > 0 {
		if s.options.Busy() {
			return 0, false, busyPause
		}
		chunk, ok = s.ahead.next(s.wanted)
	}
	if ok {
		fetched := s.chunks[chunk]
		fetched.fetched = true
		s.chunks[chunk] = fetched
		s.fetching++
	}
	return chunk, ok, delay
}

func (s *Scheduler) window() int {
	switch {
	case s.options.Window == nil:
		return math.MaxInt
	case s.trust > fullTrust:
		return min(s.options.Window(), waryWindow+s.finished)
	default:
		return min(s.options.Window(), waryWindow)
	}
}

func (s *Scheduler) nextHint() (chunk int64, ok bool, delay time.Duration) {
	if s.demands > 0 || s.trust < leastTrust || s.credit <= 0 {
		return 0, false, 0
	}
	for s.hints.Len() > 0 && !s.wanted(s.hints.hints[0].Chunk) {
		s.hints.take()
	}
	if s.hints.Len() == 0 {
		return 0, false, 0
	}
	if s.options.Paced && s.options.Order == Earliest {
		if delay = s.pacer.delay(s.hints.hints, s.clock.now()+s.shift, s.options.Busy); delay > 0 {
			return 0, false, delay
		}
	}
	hint := s.hints.take()
	switch {
	case !s.reading:
	case s.trust > fullTrust && !s.reached(hint.Mean):
		s.unpaid = append(s.unpaid, hint.Mean)
	default:
		s.credit--
	}
	return hint.Chunk, true, 0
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
