package nvcache

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-io/paceline/pkg/disk"
)

const guestSectors = 1024

type sectorState uint8

const (
	unwritten sectorState = iota
	written
	lostFlushed
	lostUnflushed
)

// guest is a volume, what has been written to it, and its backing, which is checked and at once durable.
type guest struct {
	node   *node
	id     ID
	volume *Volume // nil while not attached

	want      [guestSectors]uint32 // the stamp that each sector should have
	unflushed [guestSectors]bool

	mu      sync.Mutex
	data    [guestSectors * sector]byte
	states  [guestSectors]sectorState
	full    bool // a sector that is not written yet finds no space
	wedged  bool // nor does anything else
	writing bool // since the last Sync
	onWrite func()
}

func (g *guest) mark(off, n int64, state sectorState) {
	for i := off / sector; i < (off+n)/sector; i++ {
		g.states[i] = state
	}
}

func (g *guest) has(off, n int64, states ...sectorState) bool {
	return slices.ContainsFunc(g.states[off/sector:(off+n)/sector], func(s sectorState) bool { return slices.Contains(states, s) })
}

func (g *guest) locked(do func() error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return do()
}

// change is a call of the cache that changes the backing.
func (g *guest) change(do func() error) error {
	err := g.node.process.Load().step()
	return g.locked(func() error {
		if err == nil && g.wedged {
			err = syscall.ENOSPC
		}
		if err == nil {
			err = do()
		}
		g.writing = g.writing && err == nil
		return err
	})
}

func (g *guest) Write(p []byte, off int64) error {
	return g.change(func() error {
		if g.onWrite != nil {
			g.onWrite()
		}
		if g.full && g.has(off, int64(len(p)), unwritten) {
			return syscall.ENOSPC
		}
		g.writing = true
		g.mark(off, int64(copy(g.data[off:], p)), written)
		return nil
	})
}

func (g *guest) Zero(off, n int64) error {
	return g.change(func() error {
		clear(g.data[off : off+n])
		g.mark(off, n, unwritten)
		return nil
	})
}

func (g *guest) Lose(off, n int64, flushed bool) error {
	return g.change(func() error {
		if g.writing && !g.has(off, n, lostFlushed, lostUnflushed) {
			g.node.t.Errorf("the loss at %d came after a write", off)
		}
		g.mark(off, n, map[bool]sectorState{true: lostFlushed, false: lostUnflushed}[flushed])
		return nil
	})
}

func (g *guest) Overwrites(off, n int64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.has(off, n, written)
}

func (g *guest) Sync() error {
	return g.change(func() error { g.writing = false; return nil })
}

func (*guest) Reach(off int64) time.Duration { return time.Duration(off) }

func (g *guest) setFull(full, wedged bool) {
	_ = g.locked(func() error { g.full, g.wedged = full, wedged; return nil })
}

// stamped returns a sector that is like no other, or zeros for the stamp 0.
func stamped(stamp uint32) []byte {
	return slices.Repeat(endian.AppendUint32(nil, stamp), sector/4)
}

// The arguments of the methods below count sectors.

func (g *guest) write(first, n int) error {
	var p []byte
	base := g.node.stamps + 1
	for range n {
		g.node.stamps++
		p = append(p, stamped(g.node.stamps)...)
	}
	err := g.volume.Write(g.node.t.Context(), p, int64(first)*sector)
	for i := 0; i < n && err == nil; i++ {
		g.want[first+i], g.unflushed[first+i] = base+uint32(i), true
	}
	return err
}

func (g *guest) zero(first, n int) error {
	err := g.volume.Zero(g.node.t.Context(), int64(first)*sector, int64(n)*sector)
	for i := first; i < first+n && err == nil; i++ {
		g.want[i], g.unflushed[i] = 0, true
	}
	return err
}

// flush is what an overlay does.
func (g *guest) flush() error {
	if err := g.volume.Flush(g.node.t.Context()); err != nil {
		return err
	}
	return g.locked(func() error {
		if slices.Contains(g.states[:], lostUnflushed) {
			return fmt.Errorf("the backing has an unflushed loss: %w", ErrCorrupt)
		}
		clear(g.unflushed[:])
		return nil
	})
}

// read fails the test if any byte is wrong, and returns the sectors that are lost or unreadable.
func (g *guest) read(first, n int) (lost []int) {
	g.node.t.Helper()
	p := make([]byte, n*sector)
	err := g.volume.Read(p, int64(first)*sector, func(p []byte, off int64) error {
		return g.locked(func() error {
			if copy(p, g.data[off:]); g.has(off, int64(len(p)), lostFlushed, lostUnflushed) {
				return ErrCorrupt
			}
			return nil
		})
	})
	switch {
	case isDamage(err) && !errors.Is(err, ErrClosed) && n == 1:
		return []int{first}
	case isDamage(err) && n > 1:
		return append(g.read(first, n/2), g.read(first+n/2, n-n/2)...)
	}
	check(g.node.t, err)
	for i := range n {
		got := p[i*sector:][:sector]
		if endian.Uint32(got) != g.want[first+i] || string(got[4:]) != string(got[:sector-4]) {
			g.node.t.Fatalf("sector %d of volume %d starts with stamp %d, and should be all %d", first+i, g.id[0], endian.Uint32(got), g.want[first+i])
		}
	}
	return nil
}

func isDamage(err error) bool { return errors.Is(err, ErrCorrupt) || errors.Is(err, syscall.EIO) }

// wantLost reads the whole volume.
func (g *guest) wantLost(sectors ...int) {
	g.node.t.Helper()
	if lost := g.read(0, guestSectors); !slices.Equal(lost, sectors) {
		g.node.t.Fatalf("volume %d has lost the sectors %v, want %v", g.id[0], lost, sectors)
	}
}

func (g *guest) wantFlushToFail() {
	g.node.t.Helper()
	if err := g.flush(); !errors.Is(err, ErrCorrupt) {
		g.node.t.Fatalf("a flush of volume %d over a lost write gave %v", g.id[0], err)
	}
}

// churn turns the ring about three times, with overwrites of the first sectors.
func (g *guest) churn() {
	g.node.t.Helper()
	for i := range 3 * int(g.node.settings.ringSize()) / (8 * sector) {
		check(g.node.t, g.write(i%8*8, 8))
	}
	check(g.node.t, g.flush())
}

// node is a cache with three guests, which can be stopped and damaged. It destages only when it must.
type node struct {
	t        *testing.T
	memory   *disk.Memory
	drive    faultyDrive
	settings Settings
	process  atomic.Pointer[process]
	cache    *Cache
	guests   []*guest
	a, b, c  *guest
	stamps   uint32
}

func newNode(t *testing.T, s Settings) *node {
	n := &node{t: t, memory: disk.NewMemory(), settings: s}
	for i := range byte(3) {
		n.guests = append(n.guests, &guest{node: n, id: ID{i + 1}})
	}
	n.a, n.b, n.c = n.guests[0], n.guests[1], n.guests[2]
	n.start(n.guests...)
	t.Cleanup(n.kill)
	return n
}

func smallNode(t *testing.T) *node { return newNode(t, settings(MinBytes, 100, 100, trackSize)) }

func (n *node) open() (*Cache, error) {
	p := &process{Memory: n.memory}
	p.steps.Store(none)
	n.process.Store(p)
	return Open(Config{
		FS: faultyFS{p, &n.drive}, StoreID: "store", Settings: n.settings,
		PutAside: func(cause error, _ string) { n.t.Errorf("the log was put aside: %v", cause) },
	})
}

func (n *node) start(attached ...*guest) {
	n.t.Helper()
	cache, err := n.open()
	check(n.t, err)
	n.cache = cache
	for _, g := range n.guests {
		g.volume, g.writing = nil, false
	}
	for _, g := range attached {
		g.volume, err = cache.Attach(g.id, g)
		check(n.t, err)
	}
	if err := cache.Recovered(); !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EIO) {
		check(n.t, err)
	}
}

func (n *node) stop() { check(n.t, n.cache.Close()) }

func (n *node) kill() {
	n.process.Load().steps.Store(-1)
	_ = n.cache.Close()
}

func (n *node) cutPower(seed uint64) {
	n.kill()
	n.memory.Crash(seed)
}

func (n *node) restart() {
	n.t.Helper()
	n.kill()
	n.start(n.guests...)
}

// moments are the three at which damage may strike.
var moments = map[string]func(n *node, damage func()){
	"running": func(_ *node, damage func()) { damage() },
	"stopped": func(n *node, damage func()) { n.stop(); damage(); n.start(n.guests...) },
	"killed":  func(n *node, damage func()) { n.kill(); damage(); n.start(n.guests...) },
}

func (n *node) contents(name string) []byte {
	data, err := disk.ReadFile(n.memory, name)
	check(n.t, err)
	return data
}

// overwrite changes a file in place, as the drive would.
func (n *node) overwrite(name string, off int64, p []byte) {
	f, err := n.memory.Open(name)
	check(n.t, err)
	check(n.t, f.WriteDurably(p, off), f.Close())
}

func (n *node) flip(name string, off int64) {
	n.overwrite(name, off, []byte{n.contents(name)[off] ^ 1})
}

var errKilled = errors.New("the process is dead")

// process is a view of the files that changes nothing once its steps have run out.
type process struct {
	*disk.Memory
	steps    atomic.Int64
	syncs    atomic.Int64
	failSync atomic.Bool
}

func (p *process) step() error {
	if p.steps.Add(-1) < 0 {
		return errKilled
	}
	return nil
}

func (p *process) Open(name string) (disk.File, error) {
	f, err := p.Memory.Open(name)
	return processFile{f, p}, err
}

func (p *process) Create(name string) (disk.File, error) {
	f, err := p.Memory.Create(name)
	return processFile{f, p}, err
}

type processFile struct {
	disk.File
	process *process
}

// WriteAt takes a step for each sector.
func (f processFile) WriteAt(p []byte, off int64) (int, error) {
	steps := int64(len(p)+sector-1) / sector
	left := f.process.steps.Add(-steps)
	if left >= 0 {
		return f.File.WriteAt(p, off)
	}
	n, _ := f.File.WriteAt(p[:max(0, left+steps)*sector], off)
	return n, errKilled
}

func (f processFile) WriteDurably(p []byte, off int64) error {
	if err := f.process.step(); err != nil {
		return err
	}
	return f.File.WriteDurably(p, off)
}

func (f processFile) Sync() error {
	if f.process.syncs.Add(1); f.process.failSync.Load() {
		return syscall.EIO
	}
	if err := f.process.step(); err != nil {
		return err
	}
	return f.File.Sync()
}
