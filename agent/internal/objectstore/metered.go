package objectstore

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
)

const (
	// failingAfter is how long a kind of request must keep failing before that is reported.
	failingAfter = 15 * time.Second
	// forgetAfter is how long a failure stands once the node has stopped trying. It is longer than any pause between tries.
	forgetAfter = 45 * time.Second
)

type traffic struct{ requests, failures, read, written atomic.Int64 }

// metered counts a bucket's requests, and knows whether they keep failing.
type metered struct {
	bucket  bucket.Bucket
	broken  error // if there is no bucket
	traffic *traffic

	mu sync.Mutex
	// Reads may work while writes are refused, so the two are followed apart.
	reads, writes failures
}

// failures is a run of failed requests, which ends when one succeeds.
type failures struct {
	since, until time.Time
	last         error
	running      int
}

func (f *failures) expire() {
	if f.running == 0 && time.Since(f.until) > forgetAfter {
		f.last = nil
	}
}

// failure returns the error of requests that have kept failing.
func (m *metered) failure() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, f := range [...]*failures{&m.reads, &m.writes} {
		if f.expire(); f.last != nil && f.until.Sub(f.since) >= failingAfter {
			return f.last
		}
	}
	return m.broken
}

func (m *metered) do(ctx context.Context, kind *failures, request func() error) error {
	if m.broken != nil {
		return m.broken
	}
	m.mu.Lock()
	kind.expire()
	kind.running++
	m.mu.Unlock()
	began := time.Now()
	err := request()
	m.traffic.requests.Add(1)
	m.mu.Lock()
	defer m.mu.Unlock()
	switch kind.running--; {
	case err == nil || errors.Is(err, bucket.ErrNotFound):
		kind.last = nil
	case !errors.Is(ctx.Err(), context.Canceled):
		m.traffic.failures.Add(1)
		if kind.last == nil {
			kind.since = began
		}
		kind.until, kind.last = time.Now(), err
	}
	return err
}

func (m *metered) Get(ctx context.Context, key string) (data []byte, err error) {
	err = m.do(ctx, &m.reads, func() (err error) {
		data, err = m.bucket.Get(ctx, key)
		return err
	})
	m.traffic.read.Add(int64(len(data)))
	return data, err
}

func (m *metered) GetRange(ctx context.Context, key string, offset, length int64) (data []byte, err error) {
	err = m.do(ctx, &m.reads, func() (err error) {
		data, err = m.bucket.GetRange(ctx, key, offset, length)
		return err
	})
	m.traffic.read.Add(int64(len(data)))
	return data, err
}

func (m *metered) List(ctx context.Context, folder string) (objects []bucket.Object, err error) {
	err = m.do(ctx, &m.reads, func() (err error) {
		objects, err = m.bucket.List(ctx, folder)
		return err
	})
	return objects, err
}

func (m *metered) Put(ctx context.Context, key string, data []byte) error {
	err := m.do(ctx, &m.writes, func() error { return m.bucket.Put(ctx, key, data) })
	if err == nil {
		m.traffic.written.Add(int64(len(data)))
	}
	return err
}

func (m *metered) Delete(ctx context.Context, key string) error {
	return m.do(ctx, &m.writes, func() error { return m.bucket.Delete(ctx, key) })
}
