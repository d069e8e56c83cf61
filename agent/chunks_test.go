package agent_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/agent/volume"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

func TestImportStoresTwoDurableCopies(t *testing.T) {
	inPool(t, 4, func(p *testPool) {
		data := content(1, 100)
		digest := p.importImage(data)
		for node := range p.agents {
			p.cutPower(node, uint64(node))
		}
		if copies := p.expectCopies(data); copies != 2*81 {
			p.Errorf("81 chunks have %d copies", copies)
		}
		// No state is applied: the agents serve from what they kept.
		for node := range p.agents {
			p.start(node)
		}
		for node := range p.agents {
			p.expectImage(node, digest, data)
		}
	})
}

func TestImportIsReportedOnlyWhenWhole(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		digest, stored := image.Encode(content(1, 1)[:chunkSize])
		shortDigest, short := image.Encode([]byte("short"))
		send := func(id string, digest image.Digest, stored []byte) error {
			receiver, err := p.agents[0].BeginImport(p.Context(), id)
			p.ok(err)
			defer receiver.Close()
			if err := receiver.Add(1, digest, stored, 2*chunkSize); err != nil {
				return err
			}
			if imports := p.agents[0].Report().Imports; len(imports) != 1 || imports[0].DoneBytes != chunkSize || !imports[0].Digest.IsZero() {
				p.Errorf("under way, the import is reported as %+v", imports)
			}
			_, err = receiver.Finish(2 * chunkSize)
			return err
		}
		if err := send("lie", digest, short); !errors.Is(err, image.ErrCorrupt) {
			p.Errorf("a chunk under another's digest gives %v", err)
		}
		if err := send("short", shortDigest, short); !errors.Is(err, image.ErrCorrupt) {
			p.Errorf("a short chunk gives %v", err)
		}
		p.stop(1)
		if err := send("alone", digest, stored); err == nil || !strings.Contains(err.Error(), "node-1") {
			p.Errorf("with an owner away, the import gives %v", err)
		}

		p.start(1)
		// Other content with a sound CRC.
		_, forged := image.Encode(bytes.Repeat([]byte{7}, chunkSize))
		binary.LittleEndian.PutUint32(forged, crc32.Checksum(append(digest[:], forged[4:]...), crc32.MakeTable(crc32.Castagnoli)))
		p.ok(image.Check(digest, forged))
		if err := send("forged", digest, forged); !errors.Is(err, image.ErrCorrupt) {
			p.Errorf("a forged chunk gives %v", err)
		}
		p.ok(send("good", digest, stored))
		p.stop(0)
		p.start(0)
		if imports := p.agents[0].Report().Imports; len(imports) != 1 || imports[0].ImageID != "good" || imports[0].Digest.IsZero() {
			p.Errorf("after a restart, the imports are %+v", imports)
		}
	})
}

func TestDataStaysReadableThroughChangesOfPlacement(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		data := content(1, 200)
		digest := p.importImage(data)
		p.state.Settings.CacheBytes, p.state.Settings.MemoryCacheBytes = 0, 0
		p.state.Settings.DiskModel, p.state.Settings.PaceDisk = "sata-2011", true // so that reads overtake the backfill
		for _, capacities := range [][]int64{{1, 1, 1}, {1, 1, 1, 5}, {0, 1, 9, 5, 9}, {0, 0, 9, 1, 9, 9}} {
			p.resize(capacities...)
			p.expectImage(len(capacities)-1, digest, data)
		}
		p.settle()
		p.expectCopies(data)
		for node, a := range p.agents {
			if report := a.Report(); report.EpochReached != p.state.Layout.Epoch {
				p.Errorf("node %d has reached epoch %d of %d", node, report.EpochReached, p.state.Layout.Epoch)
			}
		}
		p.stop(0)
		p.stop(1)
		p.expectImage(3, digest, data)
	})
}

func TestDamagedStoreIsRebuilt(t *testing.T) {
	data := content(1, 50)
	overwrite := func(p *testPool) {
		eachChunk(data, func(_ int64, digest image.Digest, stored []byte) {
			if _, err := p.disks[0].Stat(chunkFile(digest)); err == nil {
				stored[len(stored)/2] ^= 1
				p.ok(disk.WriteFile(p.disks[0], chunkFile(digest), stored))
			}
		})
	}
	for title, damage := range map[string]func(*testPool){
		"removed while running": func(p *testPool) { p.ok(p.disks[0].RemoveAll("chunks")) },
		"flipped and read": func(p *testPool) {
			overwrite(p)
			p.expectImage(0, p.state.Images[0].Digest, data)
		},
		"cut while running": func(p *testPool) {
			eachChunk(data, func(_ int64, digest image.Digest, _ []byte) {
				if file, err := p.disks[0].Open(chunkFile(digest)); err == nil {
					p.ok(errors.Join(file.Truncate(9), file.Close()))
				}
			})
		},
		"flipped while stopped": func(p *testPool) {
			p.stop(0)
			overwrite(p)
			p.start(0)
		},
		"wiped": func(p *testPool) {
			before := p.agents[0].Report().StoreID
			p.stop(0)
			p.disks[0] = disk.NewMemory()
			p.start(0)
			p.apply()
			if p.agents[0].Report().StoreID == before {
				p.Error("a wiped store has its old ID")
			}
		},
	} {
		t.Run(title, func(t *testing.T) {
			inPool(t, 3, func(p *testPool) {
				p.importImage(data)
				p.settle()
				damage(p)
				p.settle()
				p.expectCopies(data)
			})
		})
	}
}

// faulty is a peer whose chunks are replaced by those of get.
type faulty struct {
	peer.Peer
	get func(context.Context) ([]byte, error)
}

func (f faulty) GetChunk(ctx context.Context, _ peer.ChunkRequest) (peer.ChunkReply, error) {
	stored, err := f.get(ctx)
	return peer.ChunkReply{Stored: stored}, err
}

func TestReadsGoAroundAFaultyPeer(t *testing.T) {
	_, wrong := image.Encode(content(2, 1)[:chunkSize])
	for title, get := range map[string]func(context.Context) ([]byte, error){
		"failing": func(context.Context) ([]byte, error) { return nil, errors.New("broken") },
		"lying":   func(context.Context) ([]byte, error) { return wrong, nil },
		"frozen": func(ctx context.Context) ([]byte, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		},
	} {
		t.Run(title, func(t *testing.T) {
			inPool(t, 3, func(p *testPool) {
				data := content(1, 50)
				digest := p.importImage(data)
				p.network.Listen(name(1), faulty{p.agents[1].Peer(), get})
				p.expectImage(0, digest, data)
			})
		})
	}
}

func TestSlowPeerCostsAShortDelay(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		data := content(1, 1500)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data)})
		var asked atomic.Int64
		p.network.Listen(name(1), faulty{p.agents[1].Peer(), func(ctx context.Context) ([]byte, error) {
			asked.Add(1)
			<-ctx.Done()
			return nil, ctx.Err()
		}})
		for off := int64(0); off < v.Size(); off += chunkSize {
			began := time.Now()
			p.ok(v.ReadAt(p.Context(), make([]byte, 512), off))
			if took := time.Since(began); took > 200*time.Millisecond {
				p.Fatalf("in virtual time, a read took %v", took)
			}
		}
		if n := asked.Load(); n == 0 || n > 10 {
			p.Errorf("the slow peer was asked %d times", n)
		}
	})
}

// counting is a peer that counts the chunks that it serves, as an owner and as a relay.
type counting struct {
	peer.Peer
	owned, relayed *atomic.Int64
}

func (c counting) GetChunk(ctx context.Context, request peer.ChunkRequest) (peer.ChunkReply, error) {
	reply, err := c.Peer.GetChunk(ctx, request)
	if len(reply.Stored) > 0 && request.Route == peer.AsRelay {
		c.relayed.Add(1)
	} else if len(reply.Stored) > 0 {
		c.owned.Add(1)
	}
	return reply, err
}

func TestHotChunkIsServedByNodesThatHaveIt(t *testing.T) {
	const nodes = 30
	for _, cacheBytes := range []int64{1 << 20, 0} {
		inPool(t, nodes, func(p *testPool) {
			p.state.Settings.CacheBytes, p.state.Settings.MemoryCacheBytes = cacheBytes, cacheBytes
			data := content(1, 1)
			digest := p.importImage(data)
			var volumes []*volume.Volume
			for node := range nodes {
				volumes = append(volumes, p.create(node, pool.VolumeSpec{ID: "v", Image: digest}))
				p.ok(volumes[node].ReadAt(p.Context(), make([]byte, 512), chunkSize)) // for the manifest's pages
			}
			p.settle()
			var owned, relayed atomic.Int64
			for node, a := range p.agents {
				p.network.Listen(name(node), counting{a.Peer(), &owned, &relayed})
			}
			for _, v := range volumes {
				got := make([]byte, chunkSize)
				if p.ok(v.ReadAt(p.Context(), got, 0)); !bytes.Equal(got, data[:chunkSize]) {
					p.Fatal("the volume has wrong bytes")
				}
				synctest.Wait()
			}
			// Where nodes cache nothing, the owner must serve all.
			if owned.Load()+relayed.Load() != nodes-2 || (relayed.Load() > nodes/2) != (cacheBytes > 0) {
				p.Errorf("with caches of %d bytes, the owner served %d and relays %d", cacheBytes, owned.Load(), relayed.Load())
			}
		})
	}
}

func TestReadWaitsForACopyAndThenFails(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		data := content(1, 50)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data)})
		p.stop(1)
		p.stop(2)
		if err := v.ReadAt(p.Context(), make([]byte, len(data)), 0); err == nil || !strings.Contains(err.Error(), "nothing answers") {
			p.Errorf("with no copy in reach, a read gives %v", err)
		}
		// Writes of whole sectors need no chunk.
		p.ok(v.WriteAt(p.Context(), data[512:], 512))
		p.ok(p.agents[0].DeleteVolume(p.Context(), "v"))

		p.start(1)
		p.network.Listen(name(1), nil)
		returning := p.agents[1].Peer()
		time.AfterFunc(time.Minute, func() { p.network.Listen(name(1), returning) })
		p.expectImage(0, p.state.Images[0].Digest, data)
	})
}

func TestReadOutlastsALostStateAndAPassingDiskError(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		data := content(1, 50)
		p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data)})
		p.stop(0)
		p.ok(p.disks[0].Remove("state.json"))
		p.start(0)
		time.AfterFunc(time.Second, func() { _ = p.agents[0].Apply(p.Context(), p.state) })
		p.expectContent(p.volume(0, "v"), data)
	})
	inPool(t, 1, func(p *testPool) {
		data := content(1, 50)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data)})
		p.reset(pool.Reset{Caches: 1})
		p.supplies[0].off.Store(true)
		time.AfterFunc(time.Second, func() { p.supplies[0].off.Store(false) })
		p.expectContent(v, data)
	})
}

func TestLostChunkIsAnError(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		data := content(1, 3)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data)})
		p.settle()
		for _, files := range p.disks {
			p.ok(files.Remove(chunkFile(image.Sum(data[:chunkSize]))))
		}
		if err := v.ReadAt(p.Context(), make([]byte, 512), 0); err == nil || !strings.Contains(err.Error(), "no node of the pool has a sound copy") {
			p.Errorf("got %v", err)
		}
		p.settle()
		if report := p.agents[0].Report(); report.EpochReached == report.Epoch {
			p.Error("the node says that it holds all its copies")
		}
	})
}

func TestSettingThatCannotBeMetHoldsBackNothingElse(t *testing.T) {
	inPool(t, 1, func(p *testPool) {
		p.importImage(content(1, 3))
		state := p.state
		state.Images, state.Settings.WriteCache.Bytes = nil, 1<<60
		for range 2 {
			if err := p.agents[0].Apply(p.Context(), state); err == nil || !strings.Contains(err.Error(), "needs twice that") {
				p.Errorf("a write cache larger than the disk gives %v", err)
			}
		}
		if images := p.agents[0].State().Images; len(images) != 0 {
			p.Errorf("the agent still offers %v", images)
		}
		p.stop(0)
		p.start(0)
	})
}

func TestStateOfAnotherPoolOrEpoch(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		old := p.state
		p.resize(1, 2)
		p.ok(p.agents[0].Apply(p.Context(), old))
		if epoch := p.agents[0].State().Layout.Epoch; epoch != 2 {
			p.Errorf("an older layout took the agent to epoch %d", epoch)
		}

		p.state.Layout.PoolID = "second"
		p.apply() // an empty node may move
		p.importImage(content(1, 3))
		if err := p.agents[0].Apply(p.Context(), old); err == nil || !strings.Contains(err.Error(), "holds data of pool second") {
			p.Errorf("another pool's state gives %v", err)
		}
	})
}
