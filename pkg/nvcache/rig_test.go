package nvcache

import (
	"bytes"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	sector    = disk.SectorSize
	trackSize = 4096
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// rig is the smallest cache, 16 tracks, with one volume. It is that volume's backing too.
type rig struct {
	t      *testing.T
	memory *disk.Memory
	config Config
	cache  *Cache
	volume *Volume

	mu        sync.Mutex
	data      [1 << 20]byte
	destaged  []int64 // the track of each write
	broken    error
	syncTakes time.Duration
	onSync    func() error // runs before each sync of the log
	started   int          // how often the log was sent to the drive ahead of a sync
}

// settings cleans by LRU between two thresholds.
func settings(bytes int64, high, low int, track int64) Settings {
	model, _ := disk.ModelNamed("ssd") // Open refuses the zero model
	model.Flat.TrackBytes = track
	return Settings{bytes, Cleaning{LRU, Dual, high, low}, model}
}

// Reach has the heads resting on track 8.
func (*rig) Reach(off int64) time.Duration { return time.Duration(off - 8*trackSize).Abs() }

func newRig(t *testing.T, high, low int) *rig {
	r := &rig{t: t, memory: disk.NewMemory()}
	r.config = Config{FS: watchedFS{r.memory, r}, StoreID: "store", Settings: settings(MinBytes, high, low, trackSize)}
	check(t, r.open())
	return r
}

func (r *rig) open() error {
	cache, err := Open(r.config)
	if err != nil {
		return err
	}
	r.t.Cleanup(func() { _ = cache.Close() })
	r.cache = cache
	r.volume, err = cache.Attach(ID{1}, r)
	return err
}

// kill ends the cache without a last checkpoint.
func (r *rig) kill() { _, _ = r.cache.log.file.Close(), r.cache.Close() }

func (r *rig) locked(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

func (r *rig) Write(p []byte, off int64) (err error) {
	r.locked(func() {
		if err = r.broken; err == nil {
			copy(r.data[off:], p)
			for at := off; at < off+int64(len(p)); at += trackSize {
				r.destaged = append(r.destaged, at/trackSize)
			}
		}
	})
	return err
}

func (r *rig) Zero(off, n int64) error {
	r.locked(func() { clear(r.data[off : off+n]) })
	return nil
}

func (r *rig) Sync() error {
	time.Sleep(r.syncTakes)
	return nil
}

func (r *rig) write(value byte, off int64, n int) error {
	return r.volume.Write(r.t.Context(), bytes.Repeat([]byte{value}, n), off)
}

func (r *rig) want(value byte, off int64, n int) {
	r.t.Helper()
	p := make([]byte, n)
	check(r.t, r.volume.Read(p, off, func(p []byte, off int64) error {
		r.locked(func() { copy(p, r.data[off:]) })
		return nil
	}))
	if bytes.Count(p, []byte{value}) != n {
		r.t.Fatalf("%d bytes at %d are not all %d: they start with %d", n, off, value, p[0])
	}
}

func (r *rig) edit(name string, change func([]byte) []byte) {
	data, err := disk.ReadFile(r.memory, name)
	check(r.t, err, disk.WriteFile(r.memory, name, change(data)))
}

func flip(offsets ...int) func([]byte) []byte {
	return func(b []byte) []byte {
		for _, off := range offsets {
			b[off] ^= 2
		}
		return b
	}
}

type watchedFS struct {
	disk.FS
	rig *rig
}

func (w watchedFS) Open(name string) (disk.File, error) {
	f, err := w.FS.Open(name)
	return watchedFile{f, w.rig}, err
}

type watchedFile struct {
	disk.File
	rig *rig
}

func (w watchedFile) Sync() error {
	var hook func() error
	if w.rig.locked(func() { hook = w.rig.onSync }); hook != nil {
		if err := hook(); err != nil {
			return err
		}
	}
	return w.File.Sync()
}

func (w watchedFile) StartSync(_, _ int64) { w.rig.locked(func() { w.rig.started++ }) }
