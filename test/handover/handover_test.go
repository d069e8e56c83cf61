package handover_test

import (
	"context"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/mounter"
)

var replacements = flag.Int("replacements", 4, "replace the mounter this many times")

// steps are what a successor logs on its way, up to the last moment before it takes the mounts.
var steps = []string{"step=prepare", "step=volume", "step=calls", "step=successors", "step=offer", "Holding every mount"}

func pathIn(m mounter.Mount) string {
	if m.Mode == mounter.Block {
		return m.Target
	}
	return filepath.Join(m.Target, "disk.img") // in a file system, guests make one
}

func TestReplacementsUnderLoad(t *testing.T) {
	n := newNode(t)
	var mounts []mounter.Mount
	var guests []*guest
	for _, mode := range []mounter.Mode{mounter.File, mounter.Block, mounter.Filesystem} {
		m := n.mount(strings.ToLower(string(mode)), mode)
		mounts = append(mounts, m)
		for region := range 4 {
			guests = append(guests, newGuest(t, pathIn(m), region+1, region < 2))
		}
	}
	watch, timeRead := newStopwatch(t, pathIn(mounts[0]), 0)

	running, stop := context.WithCancel(t.Context())
	load, running := errgroup.WithContext(running)
	repeat := func(step func() error) {
		load.Go(func() (err error) {
			for err == nil && running.Err() == nil {
				err = step()
			}
			return err
		})
	}
	repeat(timeRead)
	for _, g := range guests {
		repeat(g.step)
	}
	defer load.Wait() //nolint:errcheck // the test has failed if this is the first wait
	defer stop()
	progress := func() {
		goals := make([]int64, len(guests))
		for i, g := range guests {
			goals[i] = g.steps.Load() + 3
		}
		for i, g := range guests {
			n.eventually("every guest goes on", func() bool { return g.steps.Load() >= goals[i] || running.Err() != nil })
		}
		if running.Err() != nil {
			t.Fatal(load.Wait())
		}
	}

	for _, step := range steps {
		n.killSuccessorAt(step)
		if progress(); !n.ready(n.owner) {
			t.Fatalf("after a successor died at %q, the mounter is not ready", step)
		}
	}
	pauses := make([]time.Duration, max(*replacements, 1))
	for i := range pauses {
		watch.lap()
		n.replaceMounter()
		progress()
		pauses[i] = watch.lap()
	}
	stop()
	must(t, load.Wait())
	slices.Sort(pauses)
	t.Logf("%d replacements: the pause was %v at the median and %v at worst", len(pauses), pauses[len(pauses)/2], pauses[len(pauses)-1])

	// New mounts have no cache, and so show what reached the agent.
	must(t, watch.file.Close())
	for _, g := range guests {
		must(t, g.file.Close())
	}
	for _, m := range mounts {
		must(t, n.Unmount(t.Context(), m.Target, m.Export))
		must(t, n.Mount(t.Context(), m))
	}
	for _, g := range guests {
		g.open(t, g.file.Name())
		must(t, g.verify(0, regionSize))
		must(t, g.file.Close())
	}
	for _, m := range mounts {
		must(t, n.Unmount(t.Context(), m.Target, m.Export))
	}
}

// A thread that waits for a mount must not hold its descriptor, which has lost its name with the predecessor's /dev.
func TestSuccessorEndsThoughItCannotSync(t *testing.T) {
	n := newNode(t)
	m := n.mount("volume", mounter.Filesystem)
	n.replaceMounter()
	must(t, os.WriteFile(filepath.Join(m.Target, "file"), []byte("dirty"), 0o600))
	n.pool.Stop()
	must(t, n.owner.Process.Signal(unix.SIGTERM))
	ended := make(chan struct{})
	go func() {
		_ = n.owner.Wait() // it could not sync
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(time.Minute):
		t.Fatal("the mounter does not end")
	}
}
