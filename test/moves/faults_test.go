package moves_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

type mishap string

const (
	killed     mishap = "killed"
	losesPower mishap = "loses power"
	frozen     mishap = "frozen"
	cutOff     mishap = "cut off"
)

// fault strikes when a step is taken for the nth time. The zero value never does.
type fault struct {
	step   string
	nth    int
	victim int
	mishap mishap
}

func (f fault) String() string {
	return fmt.Sprintf("%s %s at %s %d", roles[f.victim], f.mishap, f.step, f.nth)
}

// arm begins to count steps.
func (w *world) arm() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.armed, w.lastEvent = true, time.Now()
}

// disarm waits until the fault is over, and reports whether it has struck.
func (w *world) disarm() (struck bool) {
	w.mu.Lock()
	w.armed, struck = false, w.struck
	w.mu.Unlock()
	if struck {
		<-w.healed
	}
	return struck
}

// step is passed before and after each change of a disk, and at each end of each message.
func (w *world) step(node int, what string) {
	name := roles[node] + " " + what
	w.mu.Lock()
	strikes := false
	if w.armed {
		w.seen[name]++
		strikes = name == w.plan.step && w.seen[name] == w.plan.nth
		w.struck = w.struck || strikes
	}
	w.mu.Unlock()
	if strikes {
		w.strike(w.plan)
	}
	w.sleepUntil(&w.parties[node].frozen)
}

func (w *world) strike(f fault) {
	// The longer faults outlast every timeout.
	victim, length := w.parties[f.victim], w.upTo([]time.Duration{50 * time.Millisecond, 5 * time.Second, time.Minute}[w.intN(3)])
	old := victim.process.Load()
	w.event()
	switch f.mishap {
	case frozen:
		victim.frozen.Store(time.Now().Add(length).UnixNano())
	case cutOff:
		victim.cutOff.Store(time.Now().Add(length).UnixNano())
	case losesPower:
		victim.powerCuts.Add(1)
		fallthrough
	case killed:
		old.kill()
	}
	w.tasks.Go(func() {
		defer close(w.healed)
		defer w.event()
		if !wake.Sleep(w.ctx, length+time.Millisecond) || !old.dead() {
			return
		}
		if old.Agent != nil {
			_ = old.Close() // its disk is gone
		}
		if f.mishap == losesPower {
			victim.disk.Crash(uint64(w.intN(1 << 30)))
			w.checkHomes()
		}
		w.start(f.victim)
	})
}

var errDead = errors.New("the process is dead")

// drive is one process's way to its node's disk.
type drive struct {
	disk.FS
	world   *world
	node    int
	process *process
}

func (d drive) BootID() string { return disk.BootID(d.FS) }

// change does nothing once the process is dead. Only what concerns the volume counts as a step.
func (d drive) change(verb, name string, do func() error) error {
	isStep := strings.HasPrefix(name, "volumes/") || strings.HasPrefix(name, "imports") || strings.HasPrefix(name, "write-cache")
	if name = path.Base(name); strings.HasPrefix(name, "layer-") {
		name = "a layer"
	}
	if isStep {
		d.world.step(d.node, verb+" "+name)
	}
	if d.process.dead() {
		return errDead
	}
	return do()
}

func (d drive) open(verb string, open func(string) (disk.File, error), name string) (f disk.File, err error) {
	if err := d.change(verb, name, func() error { f, err = open(name); return err }); err != nil {
		return nil, err
	}
	return file{f, d, name}, nil
}

func (d drive) Open(name string) (disk.File, error)   { return d.open("opens", d.FS.Open, name) }
func (d drive) Create(name string) (disk.File, error) { return d.open("creates", d.FS.Create, name) }

func (d drive) MkdirAll(name string) error {
	return d.change("creates", name, func() error { return d.FS.MkdirAll(name) })
}

func (d drive) Remove(name string) error {
	return d.change("removes", name, func() error { return d.FS.Remove(name) })
}

func (d drive) RemoveAll(name string) error {
	return d.change("removes", name, func() error { return d.FS.RemoveAll(name) })
}

func (d drive) SyncDir(name string) error {
	d.awaitSync()
	return d.change("syncs", name, func() error { return d.FS.SyncDir(name) })
}

func (d drive) Rename(from, to string) error {
	defer d.world.checkHomes()
	return d.change("replaces", to, func() error { return d.FS.Rename(from, to) })
}

// awaitSync takes a time that differs widely, so that a sync which began later may end sooner.
func (d drive) awaitSync() {
	time.Sleep(d.world.upTo([]time.Duration{200 * time.Microsecond, 2 * time.Millisecond}[d.world.intN(2)]))
}

const latency = 200 * time.Microsecond

type file struct {
	disk.File
	drive drive
	name  string
}

func (f file) change(verb string, do func() error) error { return f.drive.change(verb, f.name, do) }

func (f file) Sync() error {
	f.drive.awaitSync()
	return f.change("syncs", f.File.Sync)
}

func (f file) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.change("writes", func() error { n, err = f.File.WriteAt(p, off); return err })
	return n, err
}

func (f file) WriteDurably(p []byte, off int64) error {
	f.drive.awaitSync()
	return f.change("syncs", func() error { return f.File.WriteDurably(p, off) })
}

func (f file) Truncate(size int64) error {
	return f.change("writes", func() error { return f.File.Truncate(size) })
}

func (f file) PunchHole(off, n int64) error {
	return f.change("writes", func() error { return f.File.PunchHole(off, n) })
}

// link is one process's way to the network.
type link struct {
	world   *world
	node    int
	process *process
}

// Peer implements peer.Network.
func (l link) Peer(node, _ string) (peer.Peer, error) {
	to := slices.Index(roles[:], node)
	if p := l.world.agent(to); p != nil {
		return remote{p.Peer(), l, to}, nil
	}
	return nil, errDead
}

var errUnreachable = status.Error(codes.Unavailable, "the connection is gone")

// send delivers a call, also one whose caller has given up or died meanwhile. Calls that a fault has held up arrive in any
// order, some of them long after those that followed.
func (l link) send(ctx context.Context, to int, what string, deliver func(context.Context, *process) error) error {
	w := l.world
	if w.step(l.node, "sends "+what); l.process.dead() || ctx.Err() != nil {
		return errUnreachable
	}
	receiver, answered := w.agent(to), make(chan error, 1)
	travel := func() {
		time.Sleep(latency)
		for _, node := range []int{l.node, to} {
			if p := w.parties[node]; w.sleepUntil(&p.frozen) || w.sleepUntil(&p.cutOff) {
				wake.Sleep(w.ctx, w.upTo(3*time.Second))
			}
		}
	}
	w.tasks.Go(func() {
		err := errUnreachable
		if travel(); !receiver.dead() {
			handling, cancel := context.WithCancel(receiver.life)
			defer cancel()
			defer context.AfterFunc(ctx, func() { time.Sleep(latency); cancel() })() // which travels behind the call
			err = deliver(handling, receiver)
			w.step(to, "answers "+what)
		}
		if receiver.dead() {
			err = errUnreachable
		}
		travel()
		answered <- err
	})
	select {
	case err := <-answered:
		w.step(l.node, "hears of "+what)
		return cmp.Or(l.process.life.Err(), err)
	case <-ctx.Done():
		return status.FromContextError(ctx.Err()).Err()
	}
}

// remote is another node's agent. The calls that a move and a commit make go through send.
type remote struct {
	peer.Peer
	link link
	node int
}

func (r remote) PutChunk(ctx context.Context, digest image.Digest, stored []byte) error {
	return r.link.send(ctx, r.node, "PutChunk", func(ctx context.Context, p *process) error { return p.Peer().PutChunk(ctx, digest, stored) })
}

// Volumes implements wire.VolumePeer.
func (r remote) Volumes() wire.VolumesClient { return wire.NewVolumesClient(connection{remote: r}) }

type connection struct {
	wire.Loopback
	remote remote
}

func (c connection) Invoke(ctx context.Context, method string, request, response any, _ ...grpc.CallOption) error {
	sent, isRequest := request.(proto.Message)
	into, isResponse := response.(proto.Message)
	if !isRequest || !isResponse {
		return errors.ErrUnsupported
	}
	sent, answer := proto.Clone(sent), proto.Clone(into)
	err := c.remote.link.send(ctx, c.remote.node, path.Base(method), func(ctx context.Context, p *process) error {
		host, ok := p.Peer().(wire.VolumeHost)
		if !ok {
			return errors.ErrUnsupported
		}
		return wire.Loopback{Server: host.VolumesServer()}.Invoke(ctx, method, sent, answer)
	})
	if err == nil {
		proto.Merge(into, answer)
	}
	return err
}
