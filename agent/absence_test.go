package agent_test

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// intercepted is a peer that has a function decide on each call first.
type intercepted struct {
	peer.Peer
	before func(context.Context) error
}

func (i intercepted) GetChunk(ctx context.Context, request peer.ChunkRequest) (peer.ChunkReply, error) {
	if err := i.before(ctx); err != nil {
		return peer.ChunkReply{}, err
	}
	return i.Peer.GetChunk(ctx, request)
}

func (i intercepted) PutChunk(ctx context.Context, digest image.Digest, stored []byte) error {
	if err := i.before(ctx); err != nil {
		return err
	}
	return i.Peer.PutChunk(ctx, digest, stored)
}

func (i intercepted) Standing(ctx context.Context) (peer.RebalanceStatus, error) {
	if err := i.before(ctx); err != nil {
		return peer.RebalanceStatus{}, err
	}
	return i.Peer.Standing(ctx)
}

func (i intercepted) Holds(ctx context.Context, epoch uint64, digests []image.Digest) ([]bool, error) {
	if err := i.before(ctx); err != nil {
		return nil, err
	}
	return i.Peer.Holds(ctx, epoch, digests)
}

func (i intercepted) Uses(ctx context.Context) (peer.GCRoots, error) {
	if err := i.before(ctx); err != nil {
		return peer.GCRoots{}, err
	}
	return i.Peer.Uses(ctx)
}

// freeze has a node answer no call until thaw is called.
func (p *testPool) freeze(node int, a *agent.Agent) (thaw func()) {
	p.network.Listen(name(node), intercepted{a.Peer(), func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }})
	return func() { p.network.Listen(name(node), a.Peer()) }
}

// isolate freezes a node and keeps the state from it, until rejoin is called.
func (p *testPool) isolate(node int) (rejoin func()) {
	a := p.agents[node]
	thaw := p.freeze(node, a)
	p.agents[node] = nil
	return func() {
		thaw()
		p.agents[node] = a
		p.apply()
	}
}

func (p *testPool) addComputeNode() (node int) {
	node = len(p.agents)
	p.disks, p.agents = append(p.disks, disk.NewMemory()), append(p.agents, nil)
	p.start(node)
	p.state.Addresses = maps.Clone(p.state.Addresses)
	compute := map[string]bool{name(node): true}
	maps.Copy(compute, p.state.ComputeNodes)
	p.state.Addresses[name(node)], p.state.ComputeNodes = name(node), compute
	p.apply()
	return node
}

// copiesOf counts the nodes that have a chunk in their stores.
func (p *testPool) copiesOf(digest image.Digest) (n int) {
	for _, files := range p.disks {
		if _, err := files.Stat(chunkFile(digest)); err == nil {
			n++
		}
	}
	return n
}

func TestImportsAndCommitsGoRoundAFrozenNode(t *testing.T) {
	inPool(t, 4, func(p *testPool) {
		rejoin, data, began := p.isolate(3), content(1, 300), time.Now()
		digest := p.importImage(data)
		if took := time.Since(began); took > 5*time.Second {
			p.Errorf("the import took %v", took)
		}
		p.settle()
		began = time.Now()
		committed := p.commitChange(1, "commit", digest, data, content(2, 100)[:100*chunkSize])
		if took := time.Since(began); took > 10*time.Second {
			p.Errorf("the commit took %v", took)
		}
		p.outlastGrace()
		eachChunk(slices.Concat(data[:300*chunkSize], committed), func(index int64, digest image.Digest, _ []byte) {
			if n := p.copiesOf(digest); n != 2 {
				p.Fatalf("chunk %d has %d copies", index, n)
			}
		})
		p.stop(0) // so that some chunks are on a stand-in alone
		p.expectImage(2, p.state.Images[1].Digest, committed)
		p.start(0)

		rejoin()
		p.outlastGrace()
		if copies := p.expectCopies(data) + p.expectCopies(committed); copies != 2*2*241 {
			p.Errorf("%d copies are left", copies)
		}
		p.expectNoTrouble()
	})
}

func TestImportWaitsForASlowOwnerAndWithoutASpareNode(t *testing.T) {
	data := content(1, 20)
	inPool(t, 4, func(p *testPool) {
		p.network.Listen(name(3), slowToStore{p.agents[3].Peer()})
		p.importImage(data)
		if copies := p.expectCopies(data); copies != 2*17 {
			p.Errorf("there are %d copies", copies)
		}
	})
	inPool(t, 2, func(p *testPool) {
		time.AfterFunc(10*time.Second, p.freeze(1, p.agents[1]))
		p.importImage(data)
		p.expectCopies(data)
	})
}

type slowToStore struct{ peer.Peer }

func (s slowToStore) PutChunk(ctx context.Context, digest image.Digest, stored []byte) error {
	time.Sleep(10 * time.Second)
	return s.Peer.PutChunk(ctx, digest, stored)
}

func TestAbsentNodeHoldsUpNoSweepOrHandOver(t *testing.T) {
	inPool(t, 5, func(p *testPool) {
		doomed, kept := content(1, 50), content(2, 200)
		p.importImage(doomed)
		p.importImage(kept)
		rejoin := p.isolate(0) // through which both have just come
		p.stop(1)
		p.start(1)
		p.deleteImage("image-0")
		p.resize(1, 1, 1, 1, 0)
		p.outlastGrace()
		eachChunk(doomed, func(index int64, digest image.Digest, _ []byte) {
			if _, absent := p.disks[0].Stat(chunkFile(digest)); p.copiesOf(digest) > 1 || absent != nil && p.copiesOf(digest) > 0 {
				p.Fatalf("chunk %d of the deleted image is left", index)
			}
		})
		eachChunk(kept, func(index int64, digest image.Digest, _ []byte) {
			_, dropped := p.disks[4].Stat(chunkFile(digest))
			if dropped == nil && !slices.Contains(p.state.Layout.Owners(digest.Key()), name(0)) {
				p.Fatalf("the drained node keeps chunk %d, which the absent one has no part in", index)
			}
		})
		rejoin()
		p.outlastGrace()
		if n, copies := p.files(doomed), p.expectCopies(kept); n != 0 || copies != 2*161 {
			p.Errorf("%d files of the deleted image are left, and %d copies of the other", n, copies)
		}
	})
}

func TestImportOfAFrozenNodeOutlastsSweepsAndRebalancing(t *testing.T) {
	inPool(t, 4, func(p *testPool) {
		own, shared, fresh, _ := parts()
		p.importImage(slices.Concat(own, shared))
		p.settle()
		data, importer := slices.Concat(shared, fresh), p.agents[3]
		receiver, err := importer.BeginImport(p.Context(), "slow")
		p.ok(err)
		defer receiver.Close()
		eachChunk(data, func(index int64, digest image.Digest, stored []byte) { p.ok(receiver.Add(index, digest, stored, 0)) })
		time.Sleep(time.Second)

		rejoin := p.isolate(3)
		p.resize(0, 0, 1, 1, 1, 1)
		p.outlastGrace()
		p.deleteImage("image-0")
		p.outlastGrace()
		rejoin()
		p.outlastGrace()
		result, err := receiver.Finish(int64(len(data)))
		p.ok(err)
		receiver.Close()
		p.state.Images = []pool.Image{{ID: "slow", Digest: result.Digest}}
		p.apply()
		p.outlastGrace()
		if n, copies := p.files(own), p.expectCopies(data); n != 0 || copies != 2*32 {
			p.Errorf("%d files of the deleted image are left, and %d copies of the new one", n, copies)
		}
	})
}

// An agent learns of images and of tombstones by different ways, and may have only the latter.
func TestAgentThatMissedACommitKeepsWhatItSharesWithADeletedImage(t *testing.T) {
	inPool(t, 8, func(p *testPool) {
		data := content(1, 200)
		digest := p.importImage(data)
		p.settle()
		agents := slices.Clone(p.agents)
		clear(p.agents[1:])
		committed := p.commitChange(0, "commit", digest, data, content(2, 1)[:chunkSize])
		p.deleteImage("image-0")
		p.agents = agents
		defer p.isolate(0)()
		stale := p.state
		stale.Images = nil
		for _, a := range p.agents[1:] {
			p.ok(a.Apply(p.Context(), stale))
		}
		p.outlastGrace()
		p.expectCopies(committed)
		if p.files(data[:chunkSize]) > 1 {
			p.Error("nothing was swept")
		}
	})
}

func TestNothingIsSweptWithoutRoots(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		b, data := p.addBucket(), content(1, 20)
		p.importImage(data)
		p.settle()
		state := p.state
		state.Images, state.Tombstones, state.Roots = nil, pool.Tombstones{"image-0"}, nil
		for _, a := range p.agents {
			p.ok(a.Apply(p.Context(), state))
		}
		p.outlastGrace()
		p.expectCopies(data)
		if objects, _ := b.objects("pool/"); len(objects) != 4 {
			p.Errorf("the bucket has %+v", objects)
		}
		if troubles := p.agents[0].Report().Troubles; len(troubles) != 1 || !strings.Contains(troubles[0].Error, "has not said what the pool still uses") {
			p.Errorf("the troubles are %+v", troubles)
		}
	})
}

func TestComputeNodesComeAndGoAtNoCost(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		doomed, kept := content(1, 50), content(2, 50)
		digest := p.importImage(doomed)
		p.importImage(kept)
		p.settle()
		began := time.Now()
		compute, vanished := p.addComputeNode(), p.addComputeNode()
		var asked atomic.Int64
		p.network.Listen(name(vanished), intercepted{p.agents[vanished].Peer(), func(ctx context.Context) error {
			asked.Add(1)
			<-ctx.Done()
			return ctx.Err()
		}})
		p.expectImage(compute, digest, doomed)
		if report := p.agents[compute].Report(); time.Since(began) > time.Second || report.UsedBytes > 0 || p.cached(doomed) == 0 {
			p.Errorf("after %v the node reports %+v", time.Since(began), report)
		}
		if _, err := p.agents[0].Chunk(p.Context(), image.Sum([]byte("nowhere"))); err == nil || !strings.Contains(err.Error(), "no node of the pool has") {
			p.Errorf("a chunk that no node has gives %v", err)
		}

		p.deleteImage("image-0")
		p.state.Layout, _, _ = p.state.Layout.Next(map[string]int64{name(0): 1, name(1): 1}, 2)
		p.apply()
		p.outlastGrace()
		if n, copies := p.files(doomed), p.expectCopies(kept); n != 0 || copies != 2*41 || asked.Load() > 0 {
			p.Errorf("%d files are left, with %d copies of the other image, after %d calls to the vanished node", n, copies, asked.Load())
		}
	})
}
