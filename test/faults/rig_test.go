//go:build linux

package faults

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/s3test"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/test/internal/sandbox"
)

const (
	nodes     = 8
	chunkSize = 64 << 10
	imageSize = 16 << 20

	memoryCache = 1 << 20

	// patience outlasts the five minutes for which a collector may rest after a collection that stalled.
	patience = 7 * time.Minute
)

// rig is a running pool with one image.
type rig struct {
	*testing.T
	pool  *local.Pool
	image []byte
	nodes []*node
	// spare is where a compute node can run.
	spare   local.Host
	scratch string
	// These are nil without a bucket. The agents' requests pass through the proxy, and those to bucket do not.
	proxy  *s3test.Proxy
	bucket bucket.Bucket
	// unsaved is held while an image is on the nodes alone, so that a wipe would lose it for good.
	unsaved sync.Mutex
}

type node struct {
	number int
	host   sandbox.Host
	dir    string
	guest  *guest
	// mounterPID is zero if the guest speaks NBD.
	mounterPID int

	pid     atomic.Int64
	starts  atomic.Int64
	started atomic.Pointer[time.Time]
}

func (r *rig) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) eventually(check func() error) {
	r.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Now().After(deadline) {
			r.Fatal(err)
		}
	}
}

func withRig(t *testing.T, withBucket bool, use func(*rig)) {
	testenv.NeedRoot(t, "/dev/loop-control", "/dev/fuse")
	testenv.NeedPrograms(t, "ip", "mkfs.ext4", "mount")
	t.Setenv(logsVariable, strconv.FormatBool(*verbose))
	t.Setenv("GORACE", "halt_on_error=1 atexit_sleep_ms=0") // an agent that ends by itself fails the test
	slog.SetLogLoggerLevel(slog.LevelError)
	r := &rig{T: t, image: make([]byte, imageSize)}
	scratch := r.newScratch()
	r.scratch = scratch
	program, err := os.Executable()
	r.ok(err)
	r.ok(sandbox.WithNetwork(t.Context(), nodes+1, func(network sandbox.Network) error {
		var hosts []local.Host
		for i, host := range network[:nodes] {
			n := &node{number: i, host: host, dir: filepath.Join(scratch, "pool", fmt.Sprint("node-", i))}
			disk := filepath.Join(scratch, host.Name())
			r.ok(sandbox.Lines(t.Context(), "mkdir -p "+n.dir, "mkfs.ext4 -q -m 0 -b 4096 "+disk+" 200M", "mount -o loop "+disk+" "+n.dir))
			r.nodes = append(r.nodes, n)
			hosts = append(hosts, local.Host{Command: host.Command(program), IP: host.IP(), Started: func(pid int) {
				n.started.Store(new(time.Now()))
				n.pid.Store(int64(pid))
				n.starts.Add(1)
			}})
		}
		r.spare = local.Host{Command: network[nodes].Command(program), IP: network[nodes].IP()}
		var options local.Options
		if withBucket {
			options.ObjectStore = r.startBucket()
		}
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		return local.UpWith(ctx, filepath.Join(scratch, "pool"), hosts, options, func(p *local.Pool) {
			defer stop()
			r.pool = p
			r.prepare(filepath.Join(scratch, "image"))
			use(r)
		})
	}))
}

// furnish is done once for all the runs of a process.
var furnish = sync.OnceValues(func() (string, error) { return sandbox.Furnish(context.Background()) })

// newScratch returns a folder that is removed after the test. It is a mount, so that one call detaches all mounts in it.
func (r *rig) newScratch() string {
	parent, err := furnish()
	r.ok(err)
	scratch, err := os.MkdirTemp(parent, "")
	r.ok(err)
	r.ok(unix.Mount(scratch, scratch, "", unix.MS_BIND, ""))
	r.Cleanup(func() {
		r.ok(unix.Unmount(scratch, unix.MNT_DETACH))
		r.ok(os.RemoveAll(scratch))
	})
	return scratch
}

// prepare makes every cache small, so that reads keep going to peers and writes to the overlays.
func (r *rig) prepare(path string) {
	r.ok(r.pool.Configure(r.Context(), func(s *pool.Settings) {
		s.ChunkSize, s.MemoryCacheBytes, s.CacheBytes, s.WriteCache.Bytes, s.ScrubInterval = chunkSize, memoryCache, 2<<20, 512<<10, 5*time.Second
	}))
	content := rand.NewChaCha8([32]byte{byte(*seed)})
	for block := range slices.Chunk(r.image, 4096) {
		_, _ = content.Read(block[:2048]) // never fails; the rest compresses
	}
	r.ok(os.WriteFile(path, r.image, 0o600))
	_, err := r.pool.Import(r.Context(), "image", path, catalog.ImportOptions{})
	r.ok(errors.Join(err, os.Remove(path))) // so that no loss can be mended from the source
}

func (n *node) chunkFile(digest image.Digest) string {
	return filepath.Join(n.dir, "chunks", digest.Hex()[:2], digest.Hex())
}

func (n *node) chunkFiles() []string {
	files, _ := filepath.Glob(filepath.Join(n.dir, "chunks", "??", "*")) // the pattern is valid
	return files
}

// holders returns the nodes that own a chunk, and an error unless each has a sound copy.
func (r *rig) holders(layout pool.Layout, digest image.Digest) (owners []*node, err error) {
	names := layout.Owners(digest.Key())
	for _, n := range r.nodes {
		if slices.Contains(names, filepath.Base(n.dir)) {
			stored, readErr := os.ReadFile(n.chunkFile(digest))
			owners, err = append(owners, n), cmp.Or(err, readErr, image.Verify(digest, stored))
		}
	}
	return owners, err
}

// copiesOn counts the placed copies that a node has.
func (r *rig) copiesOn(n *node) (copies int) {
	for _, digest := range r.chunks() {
		if _, err := os.Stat(n.chunkFile(digest)); err == nil {
			copies++
		}
	}
	return copies
}

func (r *rig) chunks() (digests []image.Digest) {
	for chunk := range slices.Chunk(r.image, chunkSize) {
		digests = append(digests, image.Sum(chunk))
	}
	return digests
}
