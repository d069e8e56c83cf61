package moves_test

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

const (
	// The volume starts on the source. The third node only stores chunks.
	source, target, third = 0, 1, 2
	// operator is the victim of a fault that is no agent.
	operator = 3

	volumeID  = "claim.test"
	chunkSize = 64 << 10
	imageSize = 1 << 20
)

var roles = [...]string{"source", "target", "third", "operator"}

// world is a pool of three nodes and an operator, with one fault to come.
type world struct {
	*testing.T
	ctx     context.Context
	tasks   sync.WaitGroup
	parties [operator + 1]*party
	state   pool.State

	mu     sync.Mutex
	random *rand.Rand
	armed  bool
	plan   fault
	seen   map[string]int // how often each step has been taken
	struck bool
	// lastEvent is when something began, failed or came back. The guest is busiest just after that.
	lastEvent time.Time
	healed    chan struct{}
}

// party is a node, or the operator.
type party struct {
	disk    *disk.Memory
	process atomic.Pointer[process] // the last that has started
	// Until these times, in nanoseconds since 1970, it does nothing, and its messages wait.
	frozen, cutOff atomic.Int64
	powerCuts      atomic.Int64
}

// process is one life of a party.
type process struct {
	*agent.Agent // nil for the operator
	life         context.Context
	kill         context.CancelFunc
}

func (p *process) dead() bool { return p.life.Err() != nil }

func newWorld(t *testing.T, seed uint64, plan fault) (w *world, stop func()) {
	w = &world{T: t, random: rand.New(rand.NewPCG(seed, 0)), plan: plan, seen: map[string]int{}, healed: make(chan struct{})}
	var cancel context.CancelFunc
	w.ctx, cancel = context.WithCancel(t.Context())
	w.state = pool.State{Layout: pool.NewLayout("pool"), Settings: pool.DefaultSettings(), Addresses: map[string]string{}}
	w.state.Settings.ChunkSize, w.state.Settings.AllVolumesMove = chunkSize, true
	// The small cache is destaged all the time. The large one keeps writes, unsynced, until they are flushed.
	if cache := &w.state.Settings.WriteCache; w.intN(2) == 0 {
		cache.Bytes = 256 << 10
	} else {
		cache.Bytes, cache.Policy = 8<<20, nvcache.Single
	}
	capacities := map[string]int64{}
	for node := range w.parties {
		w.parties[node] = &party{disk: disk.NewMemory()}
		if node != operator {
			capacities[roles[node]], w.state.Addresses[roles[node]] = 1, roles[node]
		}
	}
	var err error
	w.state.Layout, _, err = w.state.Layout.Next(capacities, 2)
	w.ok(err)
	for node := range w.parties {
		w.start(node)
	}
	return w, func() {
		cancel()
		w.tasks.Wait()
		for _, p := range w.parties[:operator] {
			_ = p.process.Load().Close() // its disk is gone
		}
		time.Sleep(time.Minute) // for the messages that are still on their way
		w.tasks.Wait()
	}
}

func (w *world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) intN(n int) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.random.IntN(n)
}

func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.intN(int(d))) }

func (w *world) start(node int) {
	p := &process{}
	p.life, p.kill = context.WithCancel(w.ctx)
	if node != operator {
		var err error
		p.Agent, err = agent.Open(agent.Config{
			Node: roles[node], Data: drive{w.parties[node].disk, w, node, p}, Network: link{w, node, p}, Log: slog.New(slog.DiscardHandler),
		})
		if err == nil {
			err = p.Apply(w.ctx, w.state)
		}
		if err != nil {
			if w.ctx.Err() == nil {
				w.Errorf("the %s does not start: %v", roles[node], err)
			}
			return
		}
	}
	w.parties[node].process.Store(p)
}

// agent returns a node's latest agent, which may be dead.
func (w *world) agent(node int) *process { return w.parties[node].process.Load() }

func (w *world) importImage() image.Digest {
	receiver, err := w.agent(third).BeginImport(w.ctx, "image")
	w.ok(err)
	defer receiver.Close()
	for index := range int64(imageSize / chunkSize) {
		digest, stored := image.Encode(imageStamp.fill(make([]byte, chunkSize), index*chunkSize))
		w.ok(receiver.Add(index, digest, stored, 0))
	}
	result, err := receiver.Finish(imageSize)
	w.ok(err)
	w.state.Images = []pool.Image{{ID: "image", Namespace: "ns", Name: "image", Digest: result.Digest}}
	for node := range operator {
		w.ok(w.agent(node).Apply(w.ctx, w.state))
	}
	return result.Digest
}

// persist repeats a call to a node's agent until it succeeds, as the kubelet and the operator do.
func (w *world) persist(what string, try func() error) {
	w.Helper()
	for deadline := time.Now().Add(10 * time.Minute); ; time.Sleep(100 * time.Millisecond) {
		err := try()
		if err == nil {
			return
		} else if time.Now().After(deadline) {
			w.Fatalf("%s keeps failing: %v", what, err)
		}
	}
}

// fromKubelet calls a node's agent from that node.
func (w *world) fromKubelet(node int, what string, call func(*process) error) {
	w.Helper()
	w.persist(what, func() error {
		p := w.agent(node)
		return cmp.Or(call(p), p.life.Err())
	})
}

// fromOperator calls a node's agent over the network.
func (w *world) fromOperator(node int, what string, call func(context.Context, *process) error) {
	w.Helper()
	w.persist(what, func() error {
		self := w.agent(operator)
		ctx, cancel := context.WithTimeout(self.life, 20*time.Second)
		defer cancel()
		return link{w, operator, self}.send(ctx, node, what, call)
	})
}

// description is what the checks need of a node's record of the volume.
type description struct {
	Home   string     `json:"home"`
	Layers []struct{} `json:"layers"`
}

func (w *world) description(node int) (d description, exists bool) {
	err := record.Read(w.parties[node].disk, "volumes/"+volumeID+"/volume.json", &d)
	return d, err == nil
}

// checkHomes looks at the disks, and so also at nodes whose agents are dead. The target comes first, since it is the later home.
func (w *world) checkHomes() {
	var homes []string
	for _, node := range []int{target, third, source} {
		if d, exists := w.description(node); exists && d.Home == "" {
			homes = append(homes, roles[node])
		}
	}
	if len(homes) > 1 {
		w.Errorf("the volume has these homes: %v", homes)
	}
}

// awaitRest waits until the volume is at a home with one layer, and no other node has any of its data.
func (w *world) awaitRest(home int) {
	w.Helper()
	w.persist("the volume's coming to rest", func() error {
		for node := range operator {
			d, exists := w.description(node)
			entries, _ := w.parties[node].disk.ReadDir("volumes/" + volumeID)
			stores := slices.DeleteFunc(entries, func(e disk.Entry) bool { return !e.Dir && e.Name != "overlay.map" })
			if atHome := exists && d.Home == ""; atHome != (node == home) || atHome && len(stores) != 1 || !atHome && len(stores) != 0 {
				return fmt.Errorf("the %s has %+v and %v", roles[node], d, stores)
			}
		}
		return nil
	})
}

func (w *world) event() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lastEvent = time.Now()
}

func (w *world) sinceEvent() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	return time.Since(w.lastEvent)
}

func (w *world) sleepUntil(nanos *atomic.Int64) (waited bool) {
	left := time.Until(time.Unix(0, nanos.Load()))
	return left > 0 && wake.Sleep(w.ctx, left)
}
