package archive

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/pkg/image"
)

// readings is how often an object must arrive damaged before that is put down to the object, and not to the way there.
const readings = 4

// keyed is an object of JSON. It holds its own key, so that one cannot pass for another.
type keyed[T any] struct {
	Key     string `json:"key"`
	Content T      `json:"content"`
}

func putRecord[T any](ctx context.Context, b bucket.Bucket, key string, content T) error {
	text, err := record.Marshal(keyed[T]{Key: key, Content: content})
	if err != nil {
		return err
	}
	return b.Put(ctx, key, text)
}

// getRecord fails with image.ErrCorrupt for a damaged object.
func getRecord[T any](ctx context.Context, b bucket.Bucket, key string) (T, error) {
	return reread(func() (T, error) {
		var found keyed[T]
		text, err := b.Get(ctx, key)
		if err == nil {
			err = record.Unmarshal(key, text, &found)
		}
		if errors.Is(err, record.ErrDamaged) || err == nil && found.Key != key {
			err = damaged(key)
		}
		return found.Content, err
	})
}

func damaged(key string) error { return fmt.Errorf("object %s: %w", key, image.ErrCorrupt) }

// reread reads again what arrives damaged. A changed byte can also look like a later format.
func reread[T any](read func() (T, error)) (value T, err error) {
	for range readings {
		if value, err = read(); !errors.Is(err, image.ErrCorrupt) && !errors.Is(err, errors.ErrUnsupported) {
			break
		}
	}
	return value, err
}

// each calls a function for some items at a time, until one call fails.
func each[T any](ctx context.Context, items []T, call func(ctx context.Context, i int, item T) error) error {
	calls, ctx := errgroup.WithContext(ctx)
	calls.SetLimit(requestsAtOnce)
	for i, item := range items {
		calls.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return call(ctx, i, item)
		})
	}
	return calls.Wait()
}

// sharedCalls lets concurrent callers with one key share a call. The zero value is ready for use.
type sharedCalls[T any] struct {
	mu      sync.Mutex
	running map[string]*sharedCall[T]
}

type sharedCall[T any] struct {
	done      chan struct{}
	value     T
	err       error
	abandoned bool // by its caller, so another takes over
}

func (s *sharedCalls[T]) do(ctx context.Context, key string, run func() (T, error)) (none T, _ error) {
	for {
		s.mu.Lock()
		call, joined := s.running[key]
		if !joined {
			if call = (&sharedCall[T]{done: make(chan struct{})}); s.running == nil {
				s.running = map[string]*sharedCall[T]{}
			}
			s.running[key] = call
		}
		s.mu.Unlock()
		if !joined {
			call.value, call.err = run()
			call.abandoned = call.err != nil && ctx.Err() != nil
			s.mu.Lock()
			delete(s.running, key)
			s.mu.Unlock()
			close(call.done)
			return call.value, call.err
		}
		select {
		case <-call.done:
			if !call.abandoned {
				return call.value, call.err
			}
		case <-ctx.Done():
			return none, ctx.Err()
		}
	}
}

// objectCache holds one object of each generation, which never changes. The zero value is ready for use.
type objectCache[T any] struct {
	reads  sharedCalls[T]
	mu     sync.Mutex
	values map[generation]T
}

func (c *objectCache[T]) get(ctx context.Context, g generation, read func() (T, error)) (T, error) {
	return c.reads.do(ctx, g.String(), func() (value T, err error) {
		c.mu.Lock()
		value, known := c.values[g]
		c.mu.Unlock()
		if known {
			return value, nil
		}
		if value, err = read(); err != nil {
			return value, err
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.values == nil {
			c.values = map[generation]T{}
		}
		c.values[g] = value
		return value, nil
	})
}

func (c *objectCache[T]) retain(keep func(generation) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.values, func(g generation, _ T) bool { return !keep(g) })
}
