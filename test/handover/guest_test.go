package handover_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const (
	page       = 4096
	regionSize = 2 << 20
	longestIO  = 256 << 10
)

// guest writes to a region of a file or device that is its own, and checks every byte that it reads there.
type guest struct {
	file   *os.File
	start  int64
	direct bool
	model  []byte
	buffer []byte // aligned for direct I/O
	noise  *rand.ChaCha8
	steps  atomic.Int64
}

func newGuest(t *testing.T, path string, region int, direct bool) *guest {
	g := &guest{start: int64(region) * regionSize, direct: direct, model: make([]byte, regionSize), noise: rand.NewChaCha8([32]byte{byte(region)})}
	var err error
	g.buffer, err = unix.Mmap(-1, 0, regionSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	must(t, err)
	t.Cleanup(func() { _ = unix.Munmap(g.buffer) })
	g.open(t, path)
	must(t, g.write(0, regionSize))
	return g
}

func (g *guest) open(t *testing.T, path string) {
	flags := os.O_RDWR | os.O_CREATE
	if g.direct {
		flags |= unix.O_DIRECT
	}
	file, err := os.OpenFile(path, flags, 0o600)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	g.file = file
}

func (g *guest) write(off, n int) error {
	_, _ = g.noise.Read(g.buffer[:n])
	copy(g.model[off:], g.buffer[:n])
	_, err := g.file.WriteAt(g.buffer[:n], g.start+int64(off))
	return err
}

func (g *guest) verify(off, n int) error {
	if _, err := g.file.ReadAt(g.buffer[:n], g.start+int64(off)); err != nil {
		return err
	}
	if !bytes.Equal(g.buffer[:n], g.model[off:][:n]) {
		return fmt.Errorf("%s has wrong bytes among the %d at %d", g.file.Name(), n, g.start+int64(off))
	}
	return nil
}

func (g *guest) step() error {
	defer g.steps.Add(1)
	random, unit := rand.New(g.noise), 1
	if g.direct {
		unit = page
	}
	n := (1 + random.IntN(longestIO>>random.IntN(6)/unit)) * unit
	off := random.IntN((regionSize-n)/unit+1) * unit
	switch choice := random.IntN(16); {
	case choice == 0: // buffered reads then reach the mounter again
		return errors.Join(g.file.Sync(), unix.Fadvise(int(g.file.Fd()), g.start, regionSize, unix.FADV_DONTNEED))
	case choice < 8:
		return g.write(off, n)
	}
	return g.verify(off, n)
}

// stopwatch times small direct reads of a chunk that nothing writes to. The mounter answers them by itself, so the longest
// shows for how long it did not.
type stopwatch struct {
	file    *os.File
	want    []byte
	longest atomic.Int64
}

func newStopwatch(t *testing.T, path string, off int64) (*stopwatch, func() error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECT, 0)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	w, got := &stopwatch{file: file, want: make([]byte, page)}, make([]byte, page)
	_, err = file.ReadAt(w.want, off)
	must(t, err)
	return w, func() error {
		time.Sleep(time.Millisecond)
		start := time.Now()
		if _, err := file.ReadAt(got, off); err != nil || !bytes.Equal(got, w.want) {
			return errors.Join(err, errors.New("a chunk of the image was not read as before"))
		}
		w.longest.Store(max(w.longest.Load(), int64(time.Since(start))))
		return nil
	}
}

// lap returns the longest read since the last lap.
func (w *stopwatch) lap() time.Duration { return time.Duration(w.longest.Swap(0)) }
