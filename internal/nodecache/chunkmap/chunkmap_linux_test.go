package chunkmap

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/nodecache/slots"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	chunkSize = 4096
	chunks    = 3 * groupSize
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func unwritten() bool { return true }

// shared is a map and a node cache as both sides see them. Slot 0 is filled with sevens.
type shared struct {
	*Map
	view   *view
	sevens Entry
	socket string
	stop   func() // the agent's side
}

func share(t *testing.T) *shared {
	dir := testenv.SocketDir(t)
	fs, err := disk.Dir(dir)
	must(t, err)
	cache, err := slots.Create(fs, "cache", chunkSize)
	must(t, err)
	ref, plain := slots.NewRef(0, 1), bytes.Repeat([]byte{7}, chunkSize)
	must(t, cache.Write(ref, image.Sum(plain), plain))
	s := &shared{sevens: Slot(ref), socket: filepath.Join(dir, "nbd.map")}
	s.Map, err = New(chunks*chunkSize, chunkSize)
	must(t, err)

	l, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: s.socket})
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		Serve(ctx, l, func(volume string) (Share, error) {
			if volume != "v" {
				return Share{}, os.ErrNotExist
			}
			return Share{Map: s.Map, Cache: cache}, nil
		})
	}()
	s.stop = func() {
		cancel()
		<-stopped
	}
	s.view, err = dialView(ctx, s.socket, "v")
	must(t, err)
	t.Cleanup(func() {
		s.stop()
		s.view.release()
		s.Close()
		must(t, cache.Close())
	})
	return s
}

// client returns one that has the view.
func (s *shared) client() *Client {
	c := new(Client)
	c.view.Store(s.view)
	return c
}

func (s *shared) hit(chunk int64) bool {
	return s.client().Read(make([]byte, chunkSize), chunk*chunkSize)
}

func TestReadNeedsEveryChunkThatItTouches(t *testing.T) {
	s := share(t)
	s.Set(0, s.sevens, unwritten)
	s.Set(1, Zeros, unwritten)
	got := []byte{1, 1, 1, 1}
	if hit := s.client().Read(got, chunkSize-2); !hit || !bytes.Equal(got, []byte{7, 7, 0, 0}) {
		t.Errorf("got %v, %v", got, hit)
	}
	for _, off := range []int64{-2, 2*chunkSize - 2, chunks*chunkSize - 2, 1 << 60} {
		if s.client().Read(got, off) {
			t.Errorf("a read at %d is a hit", off)
		}
	}
}

func TestClearRemovesExactlyTheChunksWritten(t *testing.T) {
	s := share(t)
	want := map[int64]bool{0: true, 1: false, 2 * groupSize: false, 2*groupSize + 1: true}
	for chunk := range want {
		s.Set(chunk, s.sevens, unwritten)
	}
	s.Clear(2*chunkSize-1, (2*groupSize-2)*chunkSize+2) // across a group with no entry
	s.Clear(0, 0)
	for chunk, hit := range want {
		if s.hit(chunk) != hit {
			t.Errorf("chunk %d: a hit is %v", chunk, !hit)
		}
	}
}

func TestSlowFillDoesNotLandAfterAWrite(t *testing.T) {
	s := share(t)
	for name, meanwhile := range map[string]func(){
		"a write": func() { s.Clear(0, 1) },
		"a reset": s.Reset,
		"a write, and another fill that sees it": func() {
			s.Clear(0, 1)
			s.Set(0, s.sevens, func() bool { return false })
		},
	} {
		s.Set(0, s.sevens, func() bool {
			if s.hit(0) {
				t.Errorf("a hit before the fill has ended")
			}
			meanwhile()
			return true
		})
		if s.hit(0) {
			t.Errorf("a hit after %s", name)
		}
	}
}

func TestEntryThatNamesNoFillingIsAMiss(t *testing.T) {
	s := share(t)
	for _, e := range []Entry{s.sevens + 1, Slot(slots.NewRef(slots.Limit-1, 1)), reserved, Zeros - 1} {
		if s.memory.entries[0].Store(uint64(e)); s.hit(0) {
			t.Errorf("the entry %#x is a hit", e)
		}
	}
}

func TestMapIsVoidOnceItsConnectionHasEnded(t *testing.T) {
	s := share(t)
	s.Set(0, s.sevens, unwritten)
	before := s.hit(0)
	if s.stop(); !before || s.hit(0) {
		t.Errorf("a hit is %v before and %v after", before, s.hit(0))
	}
}

// A read that has passed every check of the slot may still have copied the next agent's filling.
func TestAgentThatEndsDuringACopyMakesItAMiss(t *testing.T) {
	s := share(t)
	s.Set(0, s.sevens, unwritten)
	var err error
	s.view.cache, err = slots.NewReader(s.view.files[2], beforeRead{s.view.files[3], s.stop})
	if must(t, err); s.hit(0) {
		t.Error("it is a hit")
	}
}

func TestBatchHoldsOnlyIfTheAgentOutlastsIt(t *testing.T) {
	s := share(t)
	s.Set(0, s.sevens, unwritten)
	batch, got := s.client().Batch(), make([]byte, 1)
	if batch.Confirm() || batch.Read(got, chunkSize) || batch.Confirm() {
		t.Error("a batch with no hit holds")
	}
	if !batch.Read(got, 0) || got[0] != 7 || batch.Read(got, chunkSize) || !batch.Confirm() {
		t.Error("a hit and a miss do not hold")
	}
	copied := batch.Read(got, 0)
	if s.stop(); !copied || batch.Confirm() {
		t.Errorf("a hit, which is %v, holds after the agent has ended", copied)
	}
	if users := s.view.users.Load(); users != 1 {
		t.Errorf("the view has %d users", users)
	}
}

// The reads of one batch must all be vouched for by the connection that it asks about.
func TestBatchDoesNotMoveToTheNextAgent(t *testing.T) {
	first, next := share(t), share(t)
	first.Set(0, first.sevens, unwritten)
	next.Set(0, next.sevens, unwritten)
	client, got := first.client(), make([]byte, 1)
	batch := client.Batch()
	batch.Read(got, 0)
	first.stop()
	client.view.Store(next.view)
	if batch.Read(got, 0); batch.Confirm() {
		t.Error("a hit from the first agent holds")
	}
	if !batch.Read(got, 0) || !batch.Confirm() {
		t.Error("the next batch does not use the next agent")
	}
}

type beforeRead struct {
	io.ReaderAt
	call func()
}

func (r beforeRead) ReadAt(p []byte, off int64) (int, error) {
	r.call()
	return r.ReaderAt.ReadAt(p, off)
}

func TestHotChunksAreReadFromAMapping(t *testing.T) {
	s := share(t)
	s.Set(0, s.sevens, unwritten)
	for range 100 {
		s.hit(0)
	}
	if must(t, s.view.files[3].Close()); !s.hit(0) {
		t.Error("a read needs the data file")
	}
}

func TestUnknownVolumeHasNoMap(t *testing.T) {
	if _, err := dialView(t.Context(), share(t).socket, "other"); err == nil || !strings.Contains(err.Error(), os.ErrNotExist.Error()) {
		t.Errorf("got %v", err)
	}
}

func TestMemoryThatCouldShrinkIsRefused(t *testing.T) {
	fd, err := unix.MemfdCreate("unsealed", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	must(t, err)
	file := os.NewFile(uintptr(fd), "unsealed")
	defer file.Close()
	must(t, file.Truncate(chunkSize))
	if _, err := mapSharedMemory(file, unix.PROT_READ); err == nil {
		t.Error("it was mapped")
	}
}
