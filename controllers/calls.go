package controllers

import (
	"context"
	"sync"
	"time"
)

// callMemory is how long the outcome of a call is kept if nobody repeats it.
const callMemory = 10 * time.Minute

// calls holds the calls to agents that outlast a reconcile: commits and moves. They end with the operator, and the next
// one calls again.
type calls struct {
	life context.Context

	mu    sync.Mutex
	byKey map[string]*agentCall
}

type agentCall struct {
	ended time.Time // zero while it runs
	err   error     // while it runs, that of the attempt before
}

func newCalls(life context.Context) *calls { return &calls{life: life, byKey: map[string]*agentCall{}} }

// start runs work, unless a call with the key is under way or has ended within the pause. It returns the error of the
// last one that ended.
func (c *calls) start(key string, pause time.Duration, work func(context.Context) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	call := &agentCall{}
	if last := c.byKey[key]; last != nil {
		if last.ended.IsZero() || time.Since(last.ended) < pause {
			return last.err
		}
		call.err = last.err
	}
	c.byKey[key] = call
	go func() {
		err := work(c.life)
		c.mu.Lock()
		defer c.mu.Unlock()
		call.ended, call.err = time.Now(), err
		time.AfterFunc(callMemory, func() { c.forget(key, call) })
	}()
	return call.err
}

func (c *calls) running(key string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	call := c.byKey[key]
	return call != nil && call.ended.IsZero()
}

func (c *calls) forget(key string, call *agentCall) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byKey[key] == call {
		delete(c.byKey, key)
	}
}
