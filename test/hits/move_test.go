package hits_test

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
)

// A migrating VM has its device open on two nodes. What it writes on one must show on the other, wherever the volume's home is,
// and although the mounter there has had hits for those bytes.
func TestDeviceShowsWhatAnotherNodeHasWritten(t *testing.T) {
	n, ctx := newAgents(t, 2), t.Context()
	n.startMounter(program, "")
	v, err := n.pool.CreateVolume(ctx, local.VolumeOptions{Name: "v", Image: "image", Prefetch: pool.DefaultPrefetch()})
	must(t, err)
	m := mounter.Mount{Target: filepath.Join(n.root, "device"), Socket: v.Socket, Export: v.Name, Mode: mounter.Block}
	must(t, n.mounter.Mount(ctx, m))
	device, err := os.OpenFile(m.Target, os.O_RDWR|syscall.O_DIRECT, 0)
	must(t, err)
	defer device.Close()
	here := &guest{t: t, file: device, want: slices.Clone(content())}
	here.verify()

	v, err = n.pool.MoveVolume(ctx, v.Name, 1)
	must(t, err)
	there, err := nbd.Dial(ctx, v.Socket, v.Name, slog.New(slog.DiscardHandler))
	must(t, err)
	defer there.Close()
	for i, home := range []int{1, 0, 1} {
		_, err = n.pool.MoveVolume(ctx, v.Name, home)
		must(t, err)
		here.verify()
		sector, off := bytes.Repeat([]byte{byte(i + 1)}, sectorSize), i*chunkSize+sectorSize
		must(t, there.WriteAt(ctx, sector, int64(off)))
		copy(here.want[off:], sector)
		here.verify()
	}
	must(t, device.Close())
	must(t, n.mounter.Unmount(ctx, m.Target, v.Name))
}
