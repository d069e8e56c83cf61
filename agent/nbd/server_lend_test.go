package nbd

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/internal/testenv"
)

// lender lends the first half of a device that nobody writes, a page to a part.
type lender struct{ *memory }

func (l lender) Lend(_ context.Context, parts [][]byte, off, n int64) ([][]byte, bool) {
	return slices.AppendSeq(parts, slices.Chunk(l.data[off:][:n], 4096)), off+n <= l.Size()/2
}

// cacheReader has the first half of a device at hand, and spoils the buffer of any other read.
type cacheReader struct {
	*memory
	hits *atomic.Int64
}

func (c cacheReader) ReadCached(_ context.Context, p []byte, off int64) bool {
	if off+int64(len(p)) > c.Size()/2 {
		clear(p)
		return false
	}
	c.hits.Add(1)
	copy(p, c.data[off:])
	return true
}

func TestLentAndCopiedReadsMix(t *testing.T) {
	device := &memory{data: randomBytes(1, 8<<20)}
	readAtRandom(t, lender{device}, device.data)
}

func TestCachedAndWaitingReadsMix(t *testing.T) {
	device := cacheReader{&memory{data: randomBytes(1, 8<<20)}, new(atomic.Int64)}
	readAtRandom(t, device, device.data)
	if device.hits.Load() == 0 {
		t.Error("the server never read from the cache")
	}
}

func readAtRandom(t *testing.T, device Device, want []byte) {
	socket := newSocket(t)
	serve(t, socket, shelf{"disk": device})
	client := dial(t, socket)
	var readers errgroup.Group
	for seed := range uint64(32) {
		readers.Go(func() error {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 40 {
				got := make([]byte, 1+random.IntN(1<<random.IntN(21)))
				off := random.IntN(len(want) - len(got))
				if err := client.ReadAt(t.Context(), got, int64(off)); err != nil {
					return err
				}
				if !bytes.Equal(got, want[off:][:len(got)]) {
					t.Errorf("%d bytes at %d are wrong", len(got), off)
				}
			}
			return nil
		})
	}
	check(t, readers.Wait())
}

// Whatever follows a lent read in the same packet, its reply does not wait for that.
func TestHeldRepliesLeaveBeforeAnyWait(t *testing.T) {
	const size = 2 * maxPayload
	for name, next := range map[string][]byte{
		"nothing":               nil,
		"half a request":        request{command: cmdFlush}.appendTo(nil)[:requestSize/2],
		"a slow read":           request{command: cmdRead, offset: size / 2, length: 512}.appendTo(nil),
		"a read with no room":   request{command: cmdRead, offset: size / 2, length: maxPayload}.appendTo(nil),
		"a write with no bytes": request{command: cmdWrite, offset: size / 2, length: 512}.appendTo(nil),
		"a disconnect":          request{command: cmdDisconnect}.appendTo(nil),
	} {
		t.Run(name, func(t *testing.T) {
			testenv.InVirtualTime(t, func(t *testing.T) {
				device := lender{newMemory(size)}
				copy(device.data, "lent")
				device.before = func(ctx context.Context, _ command, _ int64) error {
					<-ctx.Done()
					return ctx.Err()
				}
				w := enterWire(t, device)
				w.write(append(request{command: cmdRead, cookie: 7, length: 4}.appendTo(nil), next...))
				if code, cookie := w.reply(); code != 0 || cookie != 7 || string(w.read(4)) != "lent" {
					t.Errorf("error %d for cookie %d, or wrong bytes", code, cookie)
				}
			})
		})
	}
}

func TestConnectionsShareABoundAndNoneIsStopped(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		const length, sent, connections = 4 << 20, 8, 6
		var started atomic.Int32
		gate := make(chan struct{})
		device := newMemory(length)
		device.before = func(context.Context, command, int64) error {
			started.Add(1)
			<-gate
			return nil
		}
		shared := semaphore.NewWeighted(sharedBuffered)
		var wires []*wire
		for range connections {
			w := openSharingWire(t, shelf{"disk": device}, shared).enter()
			w.write(bytes.Repeat(request{command: cmdRead, length: length}.appendTo(nil), sent))
			synctest.Wait()
			wires = append(wires, w)
		}
		if got, want := started.Load(), int32(connections+sharedBuffered/length); got != want {
			t.Errorf("%d reads began, want %d", got, want)
		}
		close(gate)

		// The last connection is served in full while the first ones, which take no reply, hold all that is shared.
		last := wires[connections-1]
		for range sent {
			if code, _ := last.reply(); code != 0 {
				t.Fatalf("error %d", code)
			}
			last.read(length)
		}
		for _, w := range wires {
			check(t, w.conn.Close())
		}
		synctest.Wait()
		if !shared.TryAcquire(sharedBuffered) {
			t.Error("connections that have ended still hold shared memory")
		}
	})
}
