//go:build linux

package faults

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/internal/testenv/s3test"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/test/internal/sandbox"
)

// With a bucket, both copies of a chunk may be lost at once.
var bucketFaultLists = [][]fault{
	append(slices.Clone(faultLists[0]), fault{"wipe", (*injector).wipe}),
	faultLists[1],
	{{"faulty bucket", (*injector).disturbBucket}, {"absent bucket", (*injector).cutBucketOff}},
	{{"compute node", (*injector).passingNode}, {"image", (*injector).passingImage}},
}

// startBucket returns the location at which the agents reach a real S3 server through the proxy.
func (r *rig) startBucket() bucket.Location {
	server := s3test.Start(r.T)
	r.proxy, r.bucket = server.ProxyOn(r.T, sandbox.BridgeIP, *seed), server.Open(r.T, "soak")
	for _, variable := range r.proxy.Env() {
		name, value, _ := strings.Cut(variable, "=")
		r.Setenv(name, value)
	}
	return r.proxy.Location("soak")
}

func (in *injector) disturbBucket() error {
	in.proxy.Inject(0.3, s3test.AllFaults()...)
	in.last()
	return nil // it goes on until the next fault of the list
}

func (in *injector) cutBucketOff() error {
	in.proxy.Inject(1, s3test.Reset, s3test.Throttle, s3test.Stall)
	in.last()
	in.proxy.Heal()
	return nil
}

// wipe kills three nodes at once, which come back without their chunks. So a tenth of the image is only in the bucket.
func (in *injector) wipe() error {
	in.unsaved.Lock()
	defer in.unsaved.Unlock()
	var victims []*node
	for _, at := range in.random.Perm(nodes - witnesses)[:3] {
		victims = append(victims, in.nodes[witnesses+at])
	}
	for _, n := range victims {
		if err := syscall.Kill(int(n.pid.Load()), syscall.SIGSTOP); err != nil {
			return err
		}
		for _, file := range n.chunkFiles() {
			_ = os.Remove(file) // the agent may just have
		}
	}
	return in.restart(victims...)
}

// passingNode has a compute node join, read a part of the image, and die.
func (in *injector) passingNode() error {
	started := make(chan int, 1)
	host := in.spare
	host.Started = func(pid int) { started <- pid }
	return in.pool.WithComputeNode(in.Context(), host, func(node int) error {
		pid := <-started
		v, err := in.pool.CreateVolume(in.Context(), local.VolumeOptions{Name: "passing", Image: "image", Node: node, Prefetch: pool.DefaultPrefetch()})
		if err != nil {
			return err
		}
		device, err := nbd.Dial(in.Context(), v.Socket, v.Name, slog.New(slog.DiscardHandler))
		if err != nil {
			return err
		}
		const part = imageSize / 4
		err = (&guest{device: device, want: in.image}).verify(in.Context(), in.random.IntN(4)*part, part)
		return errors.Join(err, device.Close(), syscall.Kill(pid, syscall.SIGKILL))
	})
}

// passingImage imports an image that shares half of its chunks with the guests', reads it, and deletes it.
func (in *injector) passingImage() error {
	const name, size = "passing", 2 << 20
	content := slices.Clone(in.image[:size])
	for at := 0; at < size; at += 2 * chunkSize {
		copy(content[at:], fmt.Sprint(in.random.Uint64()))
	}
	in.unsaved.Lock()
	saved := sync.OnceFunc(in.unsaved.Unlock)
	defer saved()
	// An import fails with the agent that receives it, or on a full disk. One that outlasts the bucket's absence leaves its image.
	for deadline := time.Now().Add(patience); ; wake.Sleep(in.Context(), 200*time.Millisecond) {
		_, err := in.pool.Import(in.Context(), name, catalog.StandardInput, catalog.ImportOptions{Stdin: bytes.NewReader(content)})
		if err == nil {
			saved()
		}
		state, _ := in.pool.State() // the import has then failed too
		if _, exists := state.Image(local.Namespace, name); exists {
			break
		}
		if time.Now().After(deadline) {
			return err
		}
		in.Log("an import is tried again after:", err)
	}
	exported := filepath.Join(in.scratch, name)
	if err := in.pool.Export(in.Context(), name, exported, func(int64, int64) {}); err != nil {
		return err
	}
	if got, err := os.ReadFile(exported); err != nil || !bytes.Equal(got, content) {
		return errors.Join(errors.New("the image differs from its source"), err)
	}
	return in.pool.Delete(in.Context(), name)
}

// awaitCleanBucket waits until the bucket and the nodes have the guests' image, and nothing of the deleted ones.
func (r *rig) awaitCleanBucket() {
	state, err := r.pool.State()
	r.ok(err)
	kept := state.Images[0]
	r.eventually(func() error {
		images, err := archive.Open(r.bucket, state.Layout.PoolID).Images(r.Context())
		packs, listErr := r.bucket.List(r.Context(), state.Layout.PoolID+"/packs/")
		var size int64
		for _, pack := range packs {
			size += pack.Size
		}
		if err != nil || listErr != nil || !slices.Equal(images, []pool.StoredImage{kept.Stored()}) || size > kept.StoredBytes+2*chunkSize {
			return errors.Join(fmt.Errorf("the bucket has %d bytes of packs, for %+v", size, images), err, listErr)
		}
		return archive.Open(r.bucket, state.Layout.PoolID).ReadImage(r.Context(), kept.ID, func(_ int64, digest image.Digest, stored []byte) error {
			return image.Verify(digest, stored)
		})
	})
	manifest, err := archive.Open(r.bucket, state.Layout.PoolID).Manifest(r.Context(), kept.Digest)
	r.ok(err)
	needed := map[string]bool{kept.Digest.Hex(): true}
	r.ok(manifest.Walk(r.Context(), func(_ int64, digest image.Digest) error {
		needed[digest.Hex()] = true
		return nil
	}))
	r.eventually(func() error {
		for _, n := range r.nodes {
			for _, file := range n.chunkFiles() {
				if !needed[filepath.Base(file)] {
					return fmt.Errorf("%s is left of a deleted image", file)
				}
			}
		}
		return nil
	})
	r.Log("requests to the bucket, by fault:", r.proxy.Injected())
}
