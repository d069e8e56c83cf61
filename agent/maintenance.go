package agent

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/internal/base/retry"
	"github.com/paceline-io/paceline/internal/pool"
)

const (
	// retryPause follows a task that failed, and doubles up to longestPause while it keeps failing. A task that takes
	// long rests for as long as it ran, up to longestRest.
	retryPause   = 250 * time.Millisecond
	longestPause = 5 * time.Second
	longestRest  = time.Minute
	// quietFor is how long a task may keep failing before that is logged and reported. Peers are often away for a moment.
	quietFor = 30 * time.Second
	forever  = time.Duration(math.MaxInt64)

	saveInterval      = 2 * time.Second
	expiryInterval    = 5 * time.Second
	writeBackInterval = 2 * time.Second
	roomInterval      = 2 * time.Second
	auditInterval     = 5 * time.Second
	handOverInterval  = 20 * time.Second
	// auditBytes of chunks lengthen the pause between audits by auditInterval, so that they stay a small load.
	auditBytes = 1 << 30
	// scrubRest times the length of a scrub passes before the next, however short the interval.
	scrubRest = 4
)

// errNotYet has a task run again as after a failure, when it only waits for other nodes' work.
var errNotYet = errors.New("other nodes are still at work")

// task is a piece of background work. It runs at the start, when woken, after its interval if it has one, and again
// after a failure.
type task struct {
	name     string
	wake     <-chan struct{}
	interval func() time.Duration
	run      func(context.Context) error
}

func (a *Agent) startMaintenance(ctx context.Context) {
	every := func(d time.Duration) func() time.Duration { return func() time.Duration { return d } }
	betweenAudits := func() time.Duration { return auditInterval * time.Duration(1+a.store.Bytes()/auditBytes) }
	scrubInterval := func() time.Duration {
		return cmp.Or(a.members.State().Settings.ScrubInterval, pool.DefaultSettings().ScrubInterval)
	}
	betweenHandOvers := func() time.Duration {
		if since, adopted := a.profiles.SinceAdoption(); adopted { // its owners may not know its image yet
			return min(max(time.Second, since/2), handOverInterval)
		}
		return handOverInterval
	}
	storeScrubs, volumeScrubs := &scrubTimer{interval: scrubInterval}, &scrubTimer{interval: scrubInterval}
	audit := func(context.Context) error {
		shrunk, err := a.store.Audit()
		if shrunk { // a file may have been cut short
			a.scrubs.Send()
		}
		return err
	}
	for _, t := range []task{
		{name: "fetching copies", wake: a.rebalance.lacking, run: a.rebalance.backfill},
		{name: "handing over copies", wake: a.rebalance.surplus, run: a.rebalance.handOver},
		{name: "deleting unused chunks", wake: a.sweeps.wake, interval: a.sweeps.next, run: a.sweeps.run},
		selfTimed("releasing pinned chunks", a.sweeps.pinned, a.sweeps.release),
		selfTimed("uploading images", a.objects.UploadDue, a.objects.Upload),
		selfTimed("cleaning the object store", a.objects.CollectDue, a.objects.Collect),
		{name: "uploading profiles", interval: every(saveInterval), run: a.profiles.BackUp},
		{name: "resetting images", wake: a.resets.wake, run: a.resets.run},
		{name: "scrubbing", wake: a.scrubs, interval: storeScrubs.pause, run: storeScrubs.timed(a.store.Scrub)},
		{name: "scrubbing volumes", wake: a.volumeScrubs, interval: volumeScrubs.pause, run: volumeScrubs.timed(a.scrubVolumes)},
		{name: "migrating volumes", wake: a.volumesOpened, run: a.migrateVolumes},
		{name: "tending volumes", wake: a.volumeUpkeep, interval: every(expiryInterval), run: a.tendVolumes},
		{name: "listing the store", interval: betweenAudits, run: audit},
		{name: "keeping room for new copies", interval: every(roomInterval), run: func(context.Context) error { return a.keepRoom() }},
		{name: "expiring cached chunks", interval: every(expiryInterval), run: func(context.Context) error { return a.cache.Sweep() }},
		{name: "draining the heap", interval: every(writeBackInterval), run: func(context.Context) error { a.fetcher.DrainHeap(); return nil }},
		{name: "writing cached chunks", interval: every(writeBackInterval), run: func(ctx context.Context) error { a.cache.WriteBack(ctx); return nil }},
		{name: "resetting chunk maps", interval: every(expiryInterval), run: a.mapResetter()},
		{name: "saving profiles", interval: every(saveInterval), run: func(context.Context) error { return a.profiles.Save() }},
		{name: "handing over profiles", wake: a.rebalance.moved, interval: betweenHandOvers, run: a.profiles.HandOver},
	} {
		a.maintenance.Go(func() { a.runTask(ctx, t) })
	}
	a.maintenance.Go(func() { a.rebalance.watchDamage(ctx) })
}

// selfTimed returns a task whose runs say when the next is due.
func selfTimed(name string, wake <-chan struct{}, run func(context.Context) (time.Duration, error)) task {
	var next time.Duration
	return task{name: name, wake: wake, interval: func() time.Duration { return next }, run: func(ctx context.Context) (err error) {
		next, err = run(ctx)
		return err
	}}
}

// scrubTimer spaces the runs of one scrub.
type scrubTimer struct {
	interval func() time.Duration
	took     time.Duration
}

func (s *scrubTimer) pause() time.Duration { return max(scrubRest*s.took, s.interval()) }

func (s *scrubTimer) timed(scrub func(context.Context) error) func(context.Context) error {
	return func(ctx context.Context) error {
		defer func(began time.Time) { s.took = time.Since(began) }(time.Now())
		return scrub(ctx)
	}
}

func (a *Agent) runTask(ctx context.Context, t task) {
	var complainAt time.Time
	pauses := retry.Backoff(retryPause, longestPause)
	for ctx.Err() == nil {
		began := time.Now()
		err := t.run(ctx)

		switch {
		case err == nil || errors.Is(err, errNotYet) || errors.Is(err, copies.ErrMoved):
			complainAt = time.Time{}
			a.taskErrors.set(t.name, nil)
		case complainAt.IsZero():
			complainAt = time.Now().Add(quietFor)
		case time.Now().After(complainAt) && ctx.Err() == nil:
			a.log.Warn("Background work keeps failing", "task", t.name, "error", err)
			a.taskErrors.set(t.name, err)
			complainAt = time.Now().Add(10 * quietFor)
		}

		next := forever
		if err != nil {
			next = max(pauses.NextBackOff(), min(time.Since(began), longestRest))
		} else {
			pauses.Reset()
			if t.interval != nil {
				next = t.interval()
			}
		}
		var again <-chan time.Time
		if next != forever {
			again = time.After(next)
		}
		select {
		case <-again:
		case <-t.wake:
		case <-ctx.Done():
		}
	}
}

// taskErrors holds the tasks that keep failing.
type taskErrors struct {
	mu     sync.Mutex
	causes map[string]string
}

func (t *taskErrors) set(task string, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil {
		delete(t.causes, task)
	} else {
		t.causes[task] = err.Error()
	}
}

func (t *taskErrors) report() (list []pool.Trouble) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, task := range slices.Sorted(maps.Keys(t.causes)) {
		list = append(list, pool.Trouble{Task: task, Error: t.causes[task]})
	}
	return list
}
