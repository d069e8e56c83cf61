package moves_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/agent/volume"
	"github.com/paceline-io/paceline/internal/base/wake"
)

const (
	sector     = 512
	volumeSize = 3 << 20
	sectors    = volumeSize / sector
	// Half of the guest's writes go to the first few sectors, where one that lands late would hide a newer.
	hotSectors = 8
)

// A stamp stands for a sector's contents: 0 is zeros, and any other is repeated along with the sector's number.
type stamp uint32

const (
	imageStamp stamp = 1<<32 - 1
	garbage    stamp = imageStamp - 1
)

func (s stamp) fill(p []byte, off int64) []byte {
	clear(p)
	for at := 0; at < len(p) && s != 0; at += sector {
		binary.LittleEndian.PutUint64(p[at:], uint64((off+int64(at))/sector)<<32|uint64(s))
		for n := 8; n < sector; n *= 2 {
			copy(p[at+n:at+2*n], p[at:at+n])
		}
	}
	return p
}

func stampsOf(p []byte, off int64) (stamps []stamp) {
	want := make([]byte, sector)
	for got := range slices.Chunk(p, sector) {
		s := stamp(binary.LittleEndian.Uint32(got))
		if !bytes.Equal(got, s.fill(want, off)) {
			s = garbage
		}
		stamps, off = append(stamps, s), off+sector
	}
	return stamps
}

type write struct {
	first, count int
	stamp        stamp
}

// guest reads and writes the volume, one request at a time, and knows what each sector must hold. Like a mounter, it
// sends a request again if the agent dies, and takes any other error for a failure. It dies with its node's power.
type guest struct {
	*world
	node      int
	powerCuts int64
	// flushes is how many of ten requests are followed by a flush.
	flushes int
	content []stamp
	flushed int // how many of the writes a flush has covered
	durable []stamp
	// rebootedAt is how many writes there were once the guest had come back from a loss of power.
	rebootedAt int

	logMu sync.Mutex
	first []stamp // the content before the writes
	// writes has all that were begun, and after a loss of power those that undo what it took.
	writes       []write
	acknowledged int
}

func newGuest(w *world) *guest {
	g := &guest{world: w, node: source, flushes: []int{0, 1, 10}[w.intN(3)], content: make([]stamp, sectors)}
	copy(g.content, slices.Repeat([]stamp{imageStamp}, imageSize/sector))
	g.first, g.durable = slices.Clone(g.content), slices.Clone(g.content)
	return g
}

// moveTo puts the guest on another node. Its last flush must have covered all its writes.
func (g *guest) moveTo(node int) { g.node, g.powerCuts = node, g.parties[node].powerCuts.Load() }

// request reports false if the node has lost power instead.
func (g *guest) request(do func(context.Context, *volume.Volume) error) bool {
	for g.ctx.Err() == nil {
		p := g.agent(g.node)
		if g.parties[g.node].powerCuts.Load() != g.powerCuts {
			return false
		}
		v, err := p.Volume(volumeID)
		if err == nil && !p.dead() {
			ctx, cancel := context.WithTimeout(p.life, 10*time.Minute)
			err = do(ctx, v)
			cancel()
		}
		if !p.dead() {
			if err != nil {
				g.Errorf("the guest on the %s gets an error: %v", roles[g.node], err)
			}
			return true
		}
		time.Sleep(10 * time.Millisecond)
	}
	return true
}

func (g *guest) log(w write, acknowledged bool) {
	g.logMu.Lock()
	defer g.logMu.Unlock()
	if g.writes = append(g.writes, w); acknowledged {
		g.acknowledged = len(g.writes)
	}
}

// progress returns how many writes have been acknowledged, and how many begun.
func (g *guest) progress() (acknowledged, begun int) {
	g.logMu.Lock()
	defer g.logMu.Unlock()
	return g.acknowledged, len(g.writes)
}

func (w write) apply(content []stamp) {
	for i := range w.count {
		content[w.first+i] = w.stamp
	}
}

func (g *guest) write(first, count int, zero bool) {
	w, off := write{first, count, stamp(len(g.writes) + 1)}, int64(first)*sector
	if zero {
		w.stamp = 0
	}
	g.log(w, false)
	if !g.request(func(ctx context.Context, v *volume.Volume) error {
		if zero {
			return v.Zero(ctx, off, int64(count)*sector)
		}
		return v.WriteAt(ctx, w.stamp.fill(make([]byte, count*sector), off), off)
	}) {
		g.reboot()
		return
	}
	w.apply(g.content)
	g.log(write{}, true)
}

func (g *guest) flush() {
	if !g.request(func(ctx context.Context, v *volume.Volume) error { return v.Flush(ctx) }) {
		g.reboot()
		g.flush()
		return
	}
	g.flushed, g.durable = len(g.writes), slices.Clone(g.content)
}

func (g *guest) read(first, count int) (stamps []stamp, alive bool) {
	p, off := make([]byte, count*sector), int64(first)*sector
	alive = g.request(func(ctx context.Context, v *volume.Volume) error { return v.ReadAt(ctx, garbage.fill(p, off), off) })
	return stampsOf(p, off), alive
}

func (g *guest) verify(first, count int) {
	got, alive := g.read(first, count)
	if !alive {
		g.reboot()
		return
	}
	for i, s := range got {
		if want := g.content[first+i]; s != want && g.ctx.Err() == nil {
			g.Errorf("the guest on the %s reads write %d in sector %d, and not write %d", roles[g.node], s, first+i, want)
			return
		}
	}
}

// reboot follows a loss of power. Each sector must hold what the last flush covered, or a later write.
func (g *guest) reboot() {
	g.moveTo(g.node)
	got, _ := g.read(0, sectors)
	unflushed := g.writes[g.flushed:]
	for at, s := range got {
		wrote := func(w write) bool { return w.stamp == s && w.first <= at && at < w.first+w.count }
		if s != g.durable[at] && !slices.ContainsFunc(unflushed, wrote) && g.ctx.Err() == nil {
			g.Errorf("after a loss of power sector %d has write %d, and a flush had covered write %d", at, s, g.durable[at])
			break
		}
	}
	for at, s := range got {
		if s != g.content[at] || slices.ContainsFunc(unflushed, func(w write) bool { return w.first <= at && at < w.first+w.count }) {
			g.log(write{at, 1, s}, false)
		}
	}
	g.log(write{}, true)
	g.content, g.rebootedAt = got, len(g.writes)
}

func (g *guest) act() {
	first, count := g.intN(hotSectors), 1+g.intN(hotSectors)
	if g.intN(2) == 0 {
		first = g.intN(sectors)
		count = 1 + g.intN(min([]int{16, 16, 300}[g.intN(3)], sectors-first))
	}
	if roll := g.intN(10); roll < 7 {
		g.write(first, count, roll == 0)
	} else {
		g.verify(first, count)
	}
	if g.intN(10) < g.flushes {
		g.flush()
	}
}

// run keeps the guest busy until stop is called.
func (g *guest) run() (stop func()) {
	ctx, cancel := context.WithCancel(g.ctx)
	var running sync.WaitGroup
	running.Go(func() {
		for wake.Sleep(ctx, min(time.Second, g.upTo(400*time.Microsecond+g.sinceEvent()/8))) && !g.Failed() {
			g.act()
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// hadContent reports whether the volume had exactly this content at some moment between two counts of writes. The write
// that was under way may be there in part.
func (g *guest) hadContent(got []stamp, from, to int) bool {
	content := slices.Clone(g.first)
	for i, w := range append(g.writes[:to:to], write{}) {
		matches := i >= from
		for at := 0; matches && at < sectors; at++ {
			matches = got[at] == content[at] || got[at] == w.stamp && w.first <= at && at < w.first+w.count
		}
		if matches {
			return true
		}
		w.apply(content)
	}
	return false
}
