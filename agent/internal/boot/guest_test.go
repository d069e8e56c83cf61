package boot

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/store"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

// scriptedMounter reads each chunk at the time that is given for it.
type scriptedMounter map[int64]time.Time

func (scriptedMounter) Watch(int64) bool          { return true }
func (scriptedMounter) Share(int64, image.Digest) {}

func (m scriptedMounter) ReadTime(index int64) (time.Time, bool) {
	return m[index], !time.Now().Before(m[index])
}

// startOnMounter starts a boot of a 1 GiB image, of which the mounter serves every read.
func startOnMounter(t *testing.T, mounter scriptedMounter) *Boot {
	pages := map[image.Digest][]byte{}
	builder, err := image.NewBuilder(256<<10, func(_ context.Context, digest image.Digest, page []byte) error {
		pages[digest] = page
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	root, err := builder.Finish(t.Context(), 1<<30)
	if err != nil {
		t.Fatal(err)
	}
	manifest, err := image.OpenManifest(t.Context(), root, func(_ context.Context, digest image.Digest) ([]byte, error) {
		return image.Decode(digest, pages[digest])
	})
	if err != nil {
		t.Fatal(err)
	}
	node := Node{Fetcher: fetch.New(fetch.Config{Cache: store.OpenCache(disk.NewMemory(), "cache")}), Queued: func() time.Duration { return 0 }}
	b := Start(node, pool.VolumeSpec{}, manifest, mounter, time.Now(), time.Now())
	for index := range mounter {
		b.shared.noteHints([]prefetch.Hint{{Chunk: index}})
		b.shared.offer(index, image.Digest{})
	}
	return b
}

func TestMounterStampsAloneTimeAGuest(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		now := time.Now()
		at := func(milliseconds time.Duration) time.Time { return now.Add(milliseconds * time.Millisecond) }
		// blkid, then the boot sector, a menu, and the system.
		b := startOnMounter(t, scriptedMounter{4095: at(1000), 16: at(1010), 1: at(9010), 500: at(9030), 600: at(39_100), 700: at(42_345), 800: at(90_000)})
		got, timed := b.Await(t.Context(), pool.PodReady)
		if !timed || got.End != pool.EndQuiet || got.BeganUnixMicro != at(9010).UnixMicro() || got.Duration != at(42_345).Sub(at(9010)) {
			t.Errorf("the boot is %+v (timed: %t)", got, timed)
		}
	})
}

func TestWaitForAChunkIsNoQuiet(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		b := startOnMounter(t, scriptedMounter{500: time.Now()})
		var reader sync.WaitGroup
		defer reader.Wait()
		reader.Go(func() {
			time.Sleep(time.Second)
			defer b.holdQuiet()()
			time.Sleep(time.Minute)
		})
		if got, _ := b.Await(t.Context(), pool.GuestStarting); got.Duration != 61*time.Second {
			t.Errorf("the boot is %+v", got)
		}
	})
}
