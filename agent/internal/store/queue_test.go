package store

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/image"
)

// slowDisk takes a second for each read, and notes the order in which they start. Chunks are named by a letter.
type slowDisk struct {
	queue   *readQueue
	mu      sync.Mutex
	started []byte
}

func newSlowDisk() *slowDisk {
	d := &slowDisk{}
	d.queue = newReadQueue(func(digest image.Digest) (Chunk, error) {
		d.mu.Lock()
		d.started = append(d.started, digest[0])
		d.mu.Unlock()
		time.Sleep(time.Second)
		return Chunk{Took: time.Second}, nil
	})
	return d
}

// ask starts reads: capitals on demand, and the others in the background.
func (d *slowDisk) ask(ctx context.Context, chunks string) {
	for _, chunk := range []byte(chunks) {
		go func() { _, _ = d.queue.do(ctx, image.Digest{chunk | 0x20}, chunk >= 'a') }()
		synctest.Wait()
	}
}

func (d *slowDisk) expect(t *testing.T, after time.Duration, want string) {
	t.Helper()
	time.Sleep(after)
	synctest.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	if string(d.started) != want {
		t.Errorf("reads %q have started, want %q", d.started, want)
	}
}

func TestDemandReadsGoFirst(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		d := newSlowDisk()
		abandoned, abandon := context.WithCancel(t.Context())
		d.ask(t.Context(), "aab")
		d.ask(abandoned, "c")
		d.ask(t.Context(), "def")
		abandon()
		d.expect(t, 500*time.Millisecond, "a")

		d.ask(t.Context(), "XXE")
		d.queue.promote(image.Digest{'f'})
		d.expect(t, 700*time.Millisecond, "axef")
		d.expect(t, time.Minute, "axefbd")
	})
}

func TestBackgroundReadsAreNotStarved(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		d := newSlowDisk()
		d.ask(t.Context(), "AzBCDEFGHIJKLMNO")
		d.expect(t, 0, "abcdefghijklmno")
		d.ask(t.Context(), "P")
		synctest.Wait()
		if d.mu.Lock(); len(d.started) != backgroundShare+1 {
			t.Errorf("after %d demand reads, %q have started", backgroundShare, d.started)
		}
		d.mu.Unlock()
		time.Sleep(time.Minute)
	})
}

func TestDiskStaysFreeForTheNextDemandRead(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		d := newSlowDisk()
		d.ask(t.Context(), "Az")
		d.expect(t, time.Second+time.Millisecond, "a")
		d.ask(t.Context(), "B")
		d.expect(t, time.Minute, "abz")
	})
}
