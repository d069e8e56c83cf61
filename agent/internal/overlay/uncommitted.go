package overlay

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/pkg/nvcache"
)

// commitDelay is how long direct writes wait for a flush, or for others to join them, before they are committed anyway.
const commitDelay = 5 * time.Second

var (
	errBacklog = errors.New("too many direct writes await a commit")
	errClaimed = errors.New("the range is claimed, or every slot is")
)

// directWrites tracks an overlay's direct writes from their claim until their commit. It does no I/O.
type directWrites struct {
	policy  directPolicy
	failure atomic.Pointer[error]
	commit  func() // is called in the background

	mu      sync.Mutex
	ended   sync.Cond     // a write has finished, or has given up
	slots   []directWrite // as in the journal
	backlog int64         // bytes finished and not committed
	// Finished writes are numbered from 1, and those up to lastCommitted are durable.
	lastFinished, lastCommitted int64
	timer                       *time.Timer
	closed                      bool
}

// directWrite is a slot, which is free while its span is empty.
type directWrite struct {
	span
	number int64 // 0 until it has finished
}

func (w directWrite) free() bool     { return w.start == w.end }
func (w directWrite) taken() bool    { return !w.free() }
func (w directWrite) underWay() bool { return w.taken() && w.number == 0 }

func newDirectWrites(commit func()) *directWrites {
	d := &directWrites{commit: commit}
	d.ended.L = &d.mu
	return d
}

// claim takes a slot for s, which finish or release must follow.
func (d *directWrites) claim(s span) (slot int, _ error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	slot = slices.IndexFunc(d.slots, directWrite.free)
	switch {
	case d.closed:
		return 0, nvcache.ErrClosed
	case d.isClaimed(s):
		return 0, errClaimed
	case d.backlog >= d.policy.backlog:
		return 0, errBacklog
	case slot < 0 && len(d.slots) == maxEntries:
		return 0, errClaimed
	case slot < 0:
		slot, d.slots = len(d.slots), append(d.slots, directWrite{})
	}
	d.slots[slot].span = s
	return slot, nil
}

func (d *directWrites) release(slot int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.slots[slot] = directWrite{}
	d.ended.Broadcast()
}

func (d *directWrites) finish(slot int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	w, before := &d.slots[slot], d.backlog
	d.lastFinished++
	w.number = d.lastFinished
	d.backlog += w.length()
	if before == 0 || before < d.policy.commit && d.backlog >= d.policy.commit {
		d.schedule()
	}
	d.ended.Broadcast()
}

// schedule sets the time of the next commit in the background. The caller holds mu.
func (d *directWrites) schedule() {
	if d.timer != nil {
		d.timer.Stop()
	}
	switch {
	case d.closed || d.backlog == 0:
	case d.backlog < d.policy.commit:
		d.timer = time.AfterFunc(commitDelay, d.commit)
	default:
		d.timer = time.AfterFunc(0, d.commit)
	}
}

// last returns the number of the last write that has finished.
func (d *directWrites) last() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.lastFinished
}

// backlogged reports whether new writes must wait for a commit.
func (d *directWrites) backlogged() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.backlog >= d.policy.backlog
}

func (d *directWrites) isCommitted(number int64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return number <= d.lastCommitted
}

// committed frees the slots of the writes up to a number, and returns their spans.
func (d *directWrites) committed(last int64) (writes []span) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if last == d.lastCommitted {
		return nil
	}
	for i, w := range d.slots {
		if w.number != 0 && w.number <= last {
			writes = append(writes, w.span)
			d.slots[i] = directWrite{}
			d.backlog -= w.length()
		}
	}
	if !slices.ContainsFunc(d.slots, directWrite.taken) {
		d.slots = nil
	}
	d.lastCommitted = last
	d.schedule()
	return writes
}

// isClaimed reports whether any slot has part of s. The caller holds mu.
func (d *directWrites) isClaimed(s span) bool {
	return slices.ContainsFunc(d.slots, func(w directWrite) bool { return w.overlaps(s) })
}

// overlaps reports whether s has writes that are under way or not committed.
func (d *directWrites) overlaps(s span) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.isClaimed(s)
}

// awaitOverlapping waits for the writes under way in s, and reports whether s then has any that are not committed.
func (d *directWrites) awaitOverlapping(s span) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	for slices.ContainsFunc(d.slots, func(w directWrite) bool { return w.underWay() && w.overlaps(s) }) {
		d.ended.Wait()
	}
	return d.isClaimed(s)
}

// syncFailed ends the overlay's service. The kernel may have dropped data that the map in memory has marked, and tells
// only one sync. Opening the overlay again starts from the stored map, the journal and the write cache.
func (d *directWrites) syncFailed(cause error) {
	// The cause is not wrapped: this does not pass as a full disk does.
	err := fmt.Errorf("a sync of %s has failed, and the volume must be opened again: %s", dataName, cause.Error())
	d.failure.CompareAndSwap(nil, &err)
}

// err returns the failure that has ended the overlay's service, if any.
func (d *directWrites) err() error {
	if failure := d.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// close refuses further writes, and waits for those under way.
func (d *directWrites) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	d.schedule()
	for slices.ContainsFunc(d.slots, directWrite.underWay) {
		d.ended.Wait()
	}
}
