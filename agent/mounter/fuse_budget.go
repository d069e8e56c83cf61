package mounter

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// maxBuffered bounds the memory in one mount's requests. Beyond it, requests wait in the kernel.
	maxBuffered = 16 * maxRequest
	// While the requests of all mounts take more than sharedBuffered, a mount reads another only if its own take less than
	// ownBuffered. So each keeps working, whatever the others wait for.
	sharedBuffered = 2 * maxBuffered
	ownBuffered    = maxRequest / 2
	// recheckAfter is how soon a mount that is held back notices that others have made room.
	recheckAfter = 10 * time.Millisecond
)

// allBuffered is the memory in the requests of all the process's mounts.
var allBuffered atomic.Int64

// requestBudget accounts for the memory in one mount's requests.
type requestBudget struct {
	room     *semaphore.Weighted
	own      atomic.Int64
	all      *atomic.Int64
	released chan struct{} // has room for one signal
}

func newRequestBudget(all *atomic.Int64) *requestBudget {
	return &requestBudget{room: semaphore.NewWeighted(maxBuffered), all: all, released: make(chan struct{}, 1)}
}

// acquire waits until the mount has room for a request.
func (b *requestBudget) acquire(bytes int64) {
	_ = b.room.Acquire(context.Background(), bytes) // fails only with its context
	b.own.Add(bytes)
	b.all.Add(bytes)
}

func (b *requestBudget) release(bytes int64) {
	b.all.Add(-bytes)
	b.own.Add(-bytes)
	b.room.Release(bytes)
	select {
	case b.released <- struct{}{}:
	default:
	}
}

// awaitShare waits until the mount may read another request. Only its reader calls it.
func (b *requestBudget) awaitShare() {
	for b.own.Load() >= ownBuffered && b.all.Load() > sharedBuffered {
		select {
		case <-b.released:
		case <-time.After(recheckAfter):
		}
	}
}

// awaitEmpty waits until all that was acquired has been released.
func (b *requestBudget) awaitEmpty(ctx context.Context) error {
	if err := b.room.Acquire(ctx, maxBuffered); err != nil {
		return err
	}
	b.room.Release(maxBuffered)
	return nil
}
