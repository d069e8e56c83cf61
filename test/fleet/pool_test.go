package fleet_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path"
	"slices"
	"time"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// virtualPool is production agents on modelled hardware. It must live in a synctest bubble.
type virtualPool struct {
	image  *standIn
	state  pool.State
	fabric *fabric
	disks  []*disk.Disk
	agents []*agent.Agent
}

func nodeName(node int) string { return fmt.Sprint("node-", node) }

// poolShape says what a pool is made of.
type poolShape struct {
	// The first storing of the nodes are in the placement.
	nodes, storing int
	// planted gives them their copies of the image.
	planted bool
	// writeCacheBytes replaces the default, unless it is 0.
	writeCacheBytes int64
	// store may be nil.
	store *objectStore
}

// startPool returns a pool with two copies, whose agents have no state yet. It must be closed, after an error too.
func startPool(shape poolShape, img *standIn) (p *virtualPool, err error) {
	p = &virtualPool{image: img, fabric: &fabric{hosts: map[string]*host{}}, state: pool.State{
		Settings: pool.DefaultSettings(), Addresses: map[string]string{}, ComputeNodes: map[string]bool{},
		Images: []pool.Image{{ID: "image", Digest: img.root}},
	}}
	if shape.store != nil {
		p.state.Settings.ObjectStore.URL = "s3://images"
	}
	// All of a node's cache is in memory, which stands for the kernel's page cache. In a file, each node would have its
	// own copy of each chunk.
	p.state.Settings.MemoryCacheBytes, p.state.Settings.CacheBytes = p.state.Settings.CacheBytes, 0
	p.state.Settings.WriteCache.Bytes = cmp.Or(shape.writeCacheBytes, p.state.Settings.WriteCache.Bytes)
	capacities, disks := map[string]int64{}, map[string]*disk.Disk{}
	for node := range shape.nodes {
		name, data := nodeName(node), disk.New(roomy{disk.NewMemory()}, nil)
		if p.state.Addresses[name], p.disks = name, append(p.disks, data); node < shape.storing {
			capacities[name] = 1
		} else {
			p.state.ComputeNodes[name] = true
		}
		disks[name], p.fabric.hosts[name] = data, newHost()
	}
	if p.state.Layout, _, err = pool.NewLayout("pool").Next(capacities, 2); err != nil {
		return p, err
	}
	for digest, stored := range img.stored {
		for _, owner := range p.state.Layout.Owners(digest.Key()) {
			if !shape.planted {
				break
			}
			if err := plant(disks[owner], digest.Hex(), stored); err != nil {
				return p, err
			}
		}
	}

	for node, data := range p.disks {
		name := nodeName(node)
		a, err := agent.Open(agent.Config{
			Node: name, Data: data, WriteCache: disk.NewMemory(), Network: port{p.fabric, p.fabric.hosts[name]},
			Decode: p.fabric.hosts[name].decoder(img), Busy: p.fabric.hosts[name].processor.full,
			OpenBucket: func(bucket.Location) (bucket.Bucket, error) {
				return bucketLink{shape.store, p.fabric.hosts[name]}, nil
			},
			Log: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			return p, err
		}
		p.agents = append(p.agents, a)
		p.fabric.peers.Listen(name, a.Peer())
	}
	return p, nil
}

// roomy is a file system that never fills. A disk.Memory visits every file to tell its free space, which an agent asks
// for ten times a second while a guest writes.
type roomy struct{ disk.FS }

func (roomy) Space() (total, free int64, err error) { return 1 << 40, 1 << 40, nil }

// plant writes a copy where the data folder keeps it. An import would hash the stand-in, and give it another digest.
func plant(data *disk.Disk, digest string, stored []byte) error {
	folder := path.Join("chunks", digest[:2])
	if err := data.MkdirAll(folder); err != nil {
		return err
	}
	file, err := data.Create(path.Join(folder, digest))
	if err != nil {
		return err
	}
	_, err = file.WriteAt(stored, 0)
	return errors.Join(err, file.Sync(), file.Close())
}

func (p *virtualPool) setPaced(paced bool) error {
	model, err := drive()
	for _, d := range p.disks {
		d.SetModel(model, paced) // with an empty page cache
	}
	return err
}

func (p *virtualPool) apply(ctx context.Context) error {
	for _, a := range p.agents {
		if err := a.Apply(ctx, p.state); err != nil {
			return err
		}
	}
	return nil
}

// cool leaves nothing of the image in any node's memory or cache, and the pool at rest.
func (p *virtualPool) cool(ctx context.Context) error {
	p.state.Images = slices.Clone(p.state.Images)
	p.state.Images[0].Reset.Caches++
	if err := errors.Join(p.setPaced(false), p.apply(ctx)); err != nil {
		return err
	}
	err := p.await("come to rest", func(r pool.Report) bool {
		return r.Images["image"] == p.state.Images[0].Reset && r.EpochReached == r.Epoch
	})
	p.fabric.chunks.Store(0)
	return errors.Join(err, p.setPaced(true))
}

func (p *virtualPool) close() error {
	var errs []error
	for node, a := range p.agents {
		p.fabric.peers.Listen(nodeName(node), nil)
		errs = append(errs, a.Close())
	}
	time.Sleep(time.Minute) // a call within the process can reach an agent that has just stopped
	return errors.Join(errs...)
}
