package agent

import (
	"context"
	"time"
)

const (
	// retryPause follows a task that failed, and doubles up to longestPause while it keeps failing.
	retryPause   = 250 * time.Millisecond
	longestPause = 5 * time.Second
	// quietFor is how long a task may keep failing before that is logged. Peers are often away for a moment.
	quietFor = 30 * time.Second

	saveInterval     = 2 * time.Second
	sweepInterval    = 5 * time.Second
	scrubInterval    = 7 * 24 * time.Hour
	auditInterval    = 5 * time.Second
	handOverInterval = 20 * time.Second
	// auditBytes of chunks lengthen the pause between audits by auditInterval, so that they stay a small load.
	auditBytes = 1 << 30
)

// signal wakes a task. Signals sent while it is busy become one.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// task is a piece of background work. It runs at the start, when woken, after its interval if it has one, and again
// after a failure.
type task struct {
	name     string
	wake     <-chan struct{}
	interval func() time.Duration
	run      func(context.Context) error
}

func (a *Agent) startUpkeep(ctx context.Context) {
	every := func(d time.Duration) func() time.Duration { return func() time.Duration { return d } }
	betweenAudits := func() time.Duration { return auditInterval * time.Duration(1+a.store.Bytes()/auditBytes) }
	for _, t := range []task{
		{name: "refill", wake: a.refills.wake, run: a.refills.run},
		{name: "reset", wake: a.resets.wake, run: a.resets.run},
		{name: "scrub", wake: a.store.Shrunk(), interval: every(scrubInterval), run: a.store.Scrub},
		{name: "audit", interval: betweenAudits, run: func(context.Context) error { return a.store.Audit() }},
		{name: "expire cached chunks", interval: every(sweepInterval), run: func(context.Context) error { return a.cache.Sweep() }},
		{name: "save profiles", interval: every(saveInterval), run: func(context.Context) error { return a.profiles.Save() }},
		{name: "hand over profiles", wake: a.refills.moved, interval: every(handOverInterval), run: a.profiles.HandOver},
	} {
		a.upkeep.Go(func() { a.keepUp(ctx, t) })
	}
	a.upkeep.Go(func() { a.refills.watchDamage(ctx) })
}

func (a *Agent) keepUp(ctx context.Context, t task) {
	var complainAt time.Time
	for pause := retryPause; ctx.Err() == nil; {
		began := time.Now()
		err := t.run(ctx)

		var again <-chan time.Time
		if err == nil {
			pause, complainAt = retryPause, time.Time{}
			if t.interval != nil {
				again = time.After(t.interval())
			}
		} else {
			if complainAt.IsZero() {
				complainAt = began.Add(quietFor)
			} else if time.Now().After(complainAt) && ctx.Err() == nil {
				a.log.Warn("Background work keeps failing", "task", t.name, "error", err)
				complainAt = time.Now().Add(10 * quietFor)
			}
			again, pause = time.After(pause), min(2*pause, longestPause)
		}
		select {
		case <-again:
		case <-t.wake:
		case <-ctx.Done():
		}
	}
}
