package nbd

import (
	"bytes"
	"context"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

var quiet = slog.New(slog.DiscardHandler)

// memory is a Device whose extents are single pages.
type memory struct {
	// before, if set, runs ahead of every operation, and may delay or fail it.
	before  func(ctx context.Context, c command, off int64) error
	flushes atomic.Int32

	mu   sync.RWMutex
	data []byte
}

func newMemory(size int) *memory { return &memory{data: make([]byte, size)} }

func (m *memory) Size() int64 { return int64(len(m.data)) }

func (m *memory) do(ctx context.Context, c command, off int64, operation func()) error {
	if m.before != nil {
		if err := m.before(ctx, c, off); err != nil {
			return err
		}
	}
	lock := m.mu.RLocker()
	if c.writes() {
		lock = &m.mu
	}
	lock.Lock()
	defer lock.Unlock()
	operation()
	return nil
}

func (m *memory) ReadAt(ctx context.Context, p []byte, off int64) error {
	return m.do(ctx, cmdRead, off, func() { copy(p, m.data[off:][:len(p)]) })
}

func (m *memory) WriteAt(ctx context.Context, p []byte, off int64) error {
	return m.do(ctx, cmdWrite, off, func() { copy(m.data[off:][:len(p)], p) })
}

func (m *memory) Zero(ctx context.Context, off, n int64) error {
	return m.do(ctx, cmdWriteZeroes, off, func() { clear(m.data[off:][:n]) })
}

func (m *memory) Flush(ctx context.Context) error {
	return m.do(ctx, cmdFlush, 0, func() { m.flushes.Add(1) })
}

func (m *memory) Extent(ctx context.Context, off, limit int64) (n int64, zero bool, err error) {
	n = min(limit, 4096-off%4096)
	err = m.do(ctx, cmdBlockStatus, off, func() { zero = allZero(m.data[off:][:n]) })
	return n, zero, err
}

func (m *memory) contents() []byte {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return slices.Clone(m.data)
}

// shelf is a fixed set of exports. A nil device is known but unavailable.
type shelf map[string]Device

func (s shelf) Names() []string { return slices.Sorted(maps.Keys(s)) }

func (s shelf) Export(name string) (Device, error) {
	switch device, ok := s[name]; {
	case !ok:
		return nil, fs.ErrNotExist
	case device == nil:
		return nil, fs.ErrInvalid
	default:
		return device, nil
	}
}

func newSocket(t testing.TB) string { return filepath.Join(testenv.SocketDir(t), "nbd.sock") }

// serve runs a server until the test ends or stop is called, which waits for it.
func serve(t testing.TB, socket string, exports Exports) (stop func()) {
	t.Helper()
	l, err := net.Listen("unix", socket)
	check(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- Serve(ctx, l, exports, quiet) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("Serve: %v", err)
		}
	})
	t.Cleanup(stop)
	return stop
}

func dial(t testing.TB, socket string) *Client {
	t.Helper()
	client, err := Dial(t.Context(), socket, "disk", quiet)
	check(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func randomBytes(seed byte, n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p)
	return p
}

func allZero(p []byte) bool { return bytes.Count(p, []byte{0}) == len(p) }

// inBackground runs f and delivers its result.
func inBackground(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}
