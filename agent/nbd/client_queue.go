package nbd

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/paceline-io/paceline/internal/base/bufpool"
)

// call is one request of a client. It refers to its caller's memory only if the caller cannot leave before the answer.
type call struct {
	request
	payload []byte          // of a write: data's bytes, or else the caller's
	data    *bufpool.Buffer // a copy of a write's payload, or what has arrived of a read's
	sending atomic.Bool     // the sender is reading payload
	done    chan struct{}   // closed on the answer
	outcome                 // the receiver's until done, then the caller's

	abandoned bool // guarded by the queue
}

// outcome is what a reply has said so far.
type outcome struct {
	err    error
	parts  []span // of a read
	filled uint32 // the sum of their lengths
	run    uint32 // block status
	zero   bool
}

// span is a part of a read, counted from its start.
type span struct{ start, end uint32 }

// recycle frees the buffer of an answered call. Buffers that may still be in use are left to the garbage collector.
func (c *call) recycle() {
	if c.data != nil && !c.sending.Load() {
		c.data.Release()
	}
}

// mustFollow reports whether c has to wait for the answer to an earlier call.
func (c *call) mustFollow(earlier *call) bool {
	return earlier.command.writes() &&
		c.offset < earlier.offset+uint64(earlier.length) && earlier.offset < c.offset+uint64(c.length)
}

// queue holds a client's unanswered calls, across connections, and decides when each may be sent.
//
// Calls leave in the order they came. That alone orders nothing, since a server works on many at once, so a call is
// also held back while a write to any of its bytes is on the wire. A write stays there until it is answered or the
// server closes the connection, even if its caller has left. Hence neither a write that is sent again nor a cancelled
// one can land on top of a later one.
type queue struct {
	changed chan struct{} // wakes the sender; has room for one signal

	mu      sync.Mutex
	cookie  uint64
	sent    []*call // on the present connection, oldest first; all are older than those waiting
	waiting []*call
	failure error // while it is set, every call ends with it
}

func (q *queue) submit(c *call) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.cookie++
	c.cookie = q.cookie
	q.waiting = append(q.waiting, c)
	q.failWaiting()
	q.wake()
}

// setFailure fails the calls that wait and all later ones, until it is given nil. There must be no connection.
func (q *queue) setFailure(err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.failure = err
	q.failWaiting()
}

// failWaiting needs mu.
func (q *queue) failWaiting() {
	if q.failure == nil {
		return
	}
	for _, c := range q.waiting {
		c.err = q.failure
		close(c.done)
	}
	q.waiting = nil
}

// abandon makes sure that c is not sent from now on.
func (q *queue) abandon(c *call) {
	q.mu.Lock()
	defer q.mu.Unlock()
	c.abandoned = true
	q.waiting = without(q.waiting, c)
	q.wake()
}

// take appends to batch the calls that may be sent now, and counts them as sent.
func (q *queue) take(batch []*call) []*call {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := 0
	for _, c := range q.waiting {
		if len(q.sent) == maxInFlight || slices.ContainsFunc(q.sent, c.mustFollow) {
			break
		}
		c.sending.Store(true)
		q.sent = append(q.sent, c)
		n++
	}
	batch = append(batch, q.waiting[:n]...)
	q.waiting = slices.Delete(q.waiting, 0, n)
	return batch
}

// find returns the sent call with the given cookie, or nil.
func (q *queue) find(cookie uint64) *call {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, c := range q.sent {
		if c.cookie == cookie {
			return c
		}
	}
	return nil
}

// answer hands a sent call back to its caller.
func (q *queue) answer(c *call) {
	q.mu.Lock()
	q.sent = without(q.sent, c)
	q.wake()
	q.mu.Unlock()
	close(c.done)
}

// rewind puts the calls of a closed connection back in front of the others, and returns how many they are.
func (q *queue) rewind() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	again := slices.DeleteFunc(q.sent, func(c *call) bool { return c.abandoned })
	for _, c := range again {
		c.outcome = outcome{}
	}
	q.sent, q.waiting = nil, append(again, q.waiting...)
	return len(again)
}

func (q *queue) lastCookie() uint64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.cookie
}

// holdsUpTo reports whether a call with that cookie or an earlier one is on the wire or waiting.
func (q *queue) holdsUpTo(cookie uint64) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.sent) > 0 && q.sent[0].cookie <= cookie || len(q.waiting) > 0 && q.waiting[0].cookie <= cookie
}

// wake needs mu.
func (q *queue) wake() {
	if len(q.waiting) > 0 {
		select {
		case q.changed <- struct{}{}:
		default:
		}
	}
}

func without(calls []*call, c *call) []*call {
	if i := slices.Index(calls, c); i >= 0 {
		return slices.Delete(calls, i, i+1)
	}
	return calls
}
