//go:build linux

package main

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/trace"
)

const (
	debianImage = "debian"
	traceFile   = "boot.csv"
	mib         = 1 << 20
)

func (b *bench) rawImage() string        { return filepath.Join(b.debian, "debian.raw") }
func (b *bench) compressedImage() string { return filepath.Join(b.debian, "debian.qcow2") }

func (b *bench) bootTrace() ([]trace.Step, error) {
	return trace.ReadFile(filepath.Join(b.debian, traceFile))
}

// agents is a running pool.
type agents struct {
	*local.Pool
	processes []atomic.Int64 // by node
}

// withAgents calls use with a pool of the default settings. Its nodes are on loopback, or on the hosts of a network.
func (b *bench) withAgents(ctx context.Context, count int, on network, use func(*agents) error) error {
	a := agents{processes: make([]atomic.Int64, count)}
	var restarted atomic.Bool
	hosts := make([]local.Host, count)
	for i := range hosts {
		endpoint := b.profiler.newEndpoint(fmt.Sprint("agent-", i))
		hosts[i] = local.Host{Command: []string{b.paceline}, Flags: endpoint.flags()}
		if on != nil {
			hosts[i].Command, hosts[i].IP, endpoint.host = on[i].Command(b.paceline), on[i].IP(), &on[i]
		}
		hosts[i].Started = func(pid int) {
			b.profiler.register(pid, endpoint)
			if a.processes[i].Swap(int64(pid)) != 0 {
				restarted.Store(true)
			}
		}
	}

	var err error
	poolCtx, stop := context.WithCancel(ctx)
	defer stop()
	upErr := local.UpOn(poolCtx, filepath.Join(b.dir, "pool"), hosts, func(p *local.Pool) {
		defer stop()
		a.Pool = p
		err = p.Configure(ctx, func(s *pool.Settings) { s.ScrubInterval = pool.DefaultSettings().ScrubInterval }) // a cluster's
		if err == nil {
			err = use(&a)
		}
	})
	if restarted.Load() {
		return errors.Join(errors.New("an agent under test died"), err)
	}
	return cmp.Or(upErr, ctx.Err(), err)
}

// pid is the process of node 0.
func (a *agents) pid() int { return a.pids()[0] }

func (a *agents) pids() []int {
	pids := make([]int, len(a.processes))
	for node := range pids {
		pids[node] = int(a.processes[node].Load())
	}
	return pids
}

// importImage returns once the agents have checked their share of the image.
func (a *agents) importImage(ctx context.Context, name, path string) error {
	if _, err := a.Import(ctx, name, path, catalog.ImportOptions{}); err != nil {
		return err
	}
	return settle(ctx)
}

func (a *agents) limitMemoryCache(ctx context.Context, bytes int64) error {
	return a.Configure(ctx, func(s *pool.Settings) { s.MemoryCacheBytes = bytes })
}

// open creates a planned volume and connects to it.
func (a *agents) open(ctx context.Context, v local.Volume) (*nbd.Client, error) {
	if err := a.CreatePlanned(ctx, v); err != nil {
		return nil, err
	}
	return nbd.Dial(ctx, v.Socket, v.Name, slog.Default())
}

// deleteVolumes deletes all volumes, and returns what they were.
func (a *agents) deleteVolumes(ctx context.Context) ([]local.Volume, error) {
	volumes, err := a.Volumes(ctx)
	for _, v := range volumes {
		err = errors.Join(err, a.DeleteVolume(ctx, v.Name))
	}
	return volumes, err
}

// readThrough reads a range once, in order.
func readThrough(ctx context.Context, device trace.Disk, off, n int64) error {
	buffer := make([]byte, mib)
	for end := off + n; off < end; off += mib {
		if err := device.ReadAt(ctx, buffer[:min(mib, end-off)], off); err != nil {
			return err
		}
	}
	return nil
}

// importSparse imports an image that is zeros but for a mark at the start of the chosen chunks. No two marks are
// alike, in this image or in one of another name.
func (b *bench) importSparse(ctx context.Context, a *agents, name string, size int64, marked func(chunk int64) bool) error {
	path := filepath.Join(b.dir, name+".raw")
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	chunkSize := int64(pool.DefaultSettings().ChunkSize)
	for chunk := int64(0); err == nil && chunk*chunkSize < size; chunk++ {
		if marked(chunk) {
			_, err = file.WriteAt(mark(name, chunk), chunk*chunkSize)
		}
	}
	if err := errors.Join(err, file.Truncate(size), file.Close()); err != nil {
		return err
	}
	return errors.Join(a.importImage(ctx, name, path), os.Remove(path))
}

func mark(image string, chunk int64) []byte {
	return binary.BigEndian.AppendUint64([]byte(image), uint64(chunk))
}
