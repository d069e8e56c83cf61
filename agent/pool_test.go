package agent_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/agent/volume"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

const chunkSize = 4 << 10

// testPool is a pool of real agents on disks in memory, in virtual time.
type testPool struct {
	*testing.T
	network  peer.Memory
	state    pool.State
	copies   int
	disks    []*disk.Memory
	supplies map[int]*powered
	agents   []*agent.Agent // nil while stopped
	reports  map[int]pool.Report
	buckets  map[string]*faultyBucket // by URL
}

func inPool(t *testing.T, nodes int, test func(*testPool)) {
	testenv.InVirtualTime(t, func(t *testing.T) { withPool(t, "pool", nodes, test) })
}

func withPool(t *testing.T, id string, nodes int, test func(*testPool)) {
	p := &testPool{T: t, copies: 2, supplies: map[int]*powered{}, reports: map[int]pool.Report{}, buckets: map[string]*faultyBucket{},
		state: pool.State{Layout: pool.NewLayout(id), Settings: pool.DefaultSettings()}}
	p.state.Settings.ChunkSize = chunkSize
	p.state.Settings.WriteCache.Bytes = 1 << 20
	defer func() {
		for node := range p.agents {
			p.stop(node)
		}
		p.settle() // a call within the process can reach an agent that has just stopped
	}()
	p.resize(slices.Repeat([]int64{1}, nodes)...)
	test(p)
}

func (p *testPool) ok(err error) {
	p.Helper()
	if err != nil {
		p.Fatal(err)
	}
}

func name(node int) string { return fmt.Sprint("node-", node) }

func (p *testPool) start(node int) {
	p.Helper()
	p.supplies[node] = &powered{FS: p.disks[node]}
	a, err := agent.Open(agent.Config{Node: name(node), Data: p.supplies[node], Network: &p.network, OpenBucket: p.openBucket, Log: slog.New(slog.DiscardHandler)})
	p.ok(err)
	p.agents[node] = a
	p.network.Listen(name(node), a.Peer())
}

func (p *testPool) stop(node int) {
	p.Helper()
	if a := p.agents[node]; a != nil {
		p.network.Listen(name(node), nil)
		p.agents[node] = nil
		p.ok(a.Close())
	}
}

// kill stops a node with no chance to sync.
func (p *testPool) kill(node int) {
	synctest.Wait()
	p.network.Listen(name(node), nil)
	p.supplies[node].off.Store(true)
	_ = p.agents[node].Close() // its files have failed
	p.agents[node] = nil
}

// cutPower stops a node and loses some of what it had not synced.
func (p *testPool) cutPower(node int, seed uint64) {
	p.kill(node)
	p.disks[node].Crash(seed)
}

// resize gives the nodes these capacities, and starts those that are new.
func (p *testPool) resize(capacities ...int64) {
	p.Helper()
	byName, addresses := map[string]int64{}, map[string]string{}
	for node, capacity := range capacities {
		byName[name(node)], addresses[name(node)] = capacity, name(node)
		if node == len(p.agents) {
			p.disks, p.agents = append(p.disks, disk.NewMemory()), append(p.agents, nil)
			p.start(node)
		}
	}
	var err error
	p.state.Addresses = addresses
	p.state.Layout, _, err = p.state.Layout.Next(byName, p.copies)
	p.ok(err)
	p.apply()
}

func (p *testPool) apply() {
	p.Helper()
	p.gatherRoots()
	for _, a := range p.agents {
		if a != nil {
			state := p.state
			state.Images = slices.Clone(state.Images)
			p.ok(a.Apply(p.Context(), state))
		}
	}
}

// gatherRoots does as a control plane, which has the last report of a node that is away.
func (p *testPool) gatherRoots() {
	var digests []image.Digest
	for node, a := range p.agents {
		if a != nil {
			p.reports[node] = a.Report()
		}
		for _, v := range p.reports[node].Volumes {
			digests = append(digests, v.Spec.Image)
		}
		for _, i := range p.reports[node].Imports {
			if !slices.Contains(p.state.Tombstones, i.ImageID) {
				digests = append(digests, i.Digest)
			}
		}
	}
	for _, img := range p.state.Images {
		digests = append(digests, img.Digest)
	}
	p.state.Roots = pool.NewRoots(digests)
}

// settle lets background work finish.
func (p *testPool) settle() {
	time.Sleep(30 * time.Second)
	synctest.Wait() // for what is due at this very instant
}

// content returns an image of so many chunks, every fifth of them zeros, and a sector more.
func content(seed byte, chunks int) []byte {
	data := make([]byte, chunks*chunkSize+512)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	for chunk := 4; chunk < chunks; chunk += 5 {
		clear(data[chunk*chunkSize:][:chunkSize])
	}
	return data
}

// eachChunk visits the chunks that are not zeros.
func eachChunk(data []byte, visit func(index int64, digest image.Digest, stored []byte)) {
	for index, part := range slices.Collect(slices.Chunk(data, chunkSize)) {
		plain := make([]byte, chunkSize)
		if !bytes.Equal(part, plain[:len(part)]) {
			copy(plain, part)
			digest, stored := image.Encode(plain)
			visit(int64(index), digest, stored)
		}
	}
}

// send imports through a node, and makes no image.
func (p *testPool) send(node int, id string, data []byte) image.Digest {
	p.Helper()
	receiver, err := p.agents[node].BeginImport(p.Context(), id)
	p.ok(err)
	defer receiver.Close()
	eachChunk(data, func(index int64, digest image.Digest, stored []byte) { p.ok(receiver.Add(index, digest, stored, 0)) })
	result, err := receiver.Finish(int64(len(data)))
	p.ok(err)
	return result.Digest
}

func (p *testPool) importImage(data []byte) image.Digest {
	p.Helper()
	id := fmt.Sprint("image-", len(p.state.Images))
	digest := p.send(0, id, data)
	p.state.Images = append(p.state.Images, pool.Image{ID: id, Namespace: "ns", Name: id, Digest: digest})
	p.apply()
	return digest
}

func (p *testPool) create(node int, spec pool.VolumeSpec) *volume.Volume {
	p.Helper()
	p.ok(p.agents[node].CreateVolume(p.Context(), spec))
	return p.volume(node, spec.ID)
}

func (p *testPool) volume(node int, id string) *volume.Volume {
	p.Helper()
	v, err := p.agents[node].Volume(id)
	p.ok(err)
	return v
}

func (p *testPool) expectContent(v *volume.Volume, want []byte) {
	p.Helper()
	got := bytes.Repeat([]byte{0xff}, int(v.Size()))
	p.ok(v.ReadAt(p.Context(), got, 0))
	if !bytes.Equal(got, want) {
		p.Fatal("the volume has wrong bytes")
	}
}

// expectImage reads an image through a new volume.
func (p *testPool) expectImage(node int, digest image.Digest, want []byte) {
	p.Helper()
	p.expectContent(p.create(node, pool.VolumeSpec{ID: "check", Image: digest}), want)
	p.ok(p.agents[node].DeleteVolume(p.Context(), "check"))
}

func chunkFile(digest image.Digest) string { return "chunks/" + digest.Hex()[:2] + "/" + digest.Hex() }

// expectCopies looks on the disks for a sound copy of each chunk on each of its owners, and counts all copies.
func (p *testPool) expectCopies(data []byte) (copies int) {
	p.Helper()
	eachChunk(data, func(index int64, digest image.Digest, _ []byte) {
		p.Helper()
		for node, files := range p.disks {
			stored, err := disk.ReadFile(files, chunkFile(digest))
			if err == nil && image.Check(digest, stored) == nil {
				copies++
			} else if slices.Contains(p.state.Layout.Owners(digest.Key()), name(node)) {
				p.Fatalf("node %d lacks chunk %d", node, index)
			}
		}
	})
	return copies
}

func (p *testPool) reset(reset pool.Reset) {
	p.Helper()
	p.state.Images[0].Reset.Caches += reset.Caches
	p.state.Images[0].Reset.Profiles += reset.Profiles
	p.apply()
	p.settle()
	for node, a := range p.agents {
		if img := p.state.Images[0]; a != nil && a.Report().Images[img.ID] != img.Reset {
			p.Fatalf("node %d has not carried out the reset", node)
		}
	}
}
