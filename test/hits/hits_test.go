package hits_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func (v *volume) readAll() ([]byte, error) {
	got := make([]byte, imageSize)
	_, err := v.file.ReadAt(got, 0)
	return got, err
}

// awaitHits returns once the whole volume has been read while its agent was frozen.
func (n *node) awaitHits(v *volume) {
	n.t.Helper()
	if *mounterBin != "" {
		return
	}
	n.eventually("the mounter serves the volume by itself", func() bool {
		_, err := v.readAll()
		must(n.t, err)
		n.signal(syscall.SIGSTOP)
		thaw := time.AfterFunc(time.Second, func() { n.signal(syscall.SIGCONT) })
		defer n.signal(syscall.SIGCONT)
		got, err := v.readAll()
		if must(n.t, err); !bytes.Equal(got, content()) {
			n.t.Fatal("the volume has wrong bytes")
		}
		return thaw.Stop()
	})
}

func TestHitsNeedNoAgentAndComeBackAfterEachLoss(t *testing.T) {
	n := newNode(t)
	v := n.newVolume("v")
	n.awaitHits(v)
	n.signal(syscall.SIGKILL)
	n.awaitHits(v)

	cache := filepath.Join(n.dataDir(), "cache")
	must(t, os.Truncate(filepath.Join(cache, "chunks"), 0))
	n.awaitHits(v)
	must(t, os.RemoveAll(cache))
	n.eventually("the cache has files again", func() bool {
		_, err := os.Stat(filepath.Join(cache, "chunks"))
		return err == nil
	})
	n.awaitHits(v)
	v.close()
}

func TestEachVolumesHitsAreCounted(t *testing.T) {
	n := newNode(t)
	for _, name := range []string{"cold", "warm"} {
		v := n.newVolume(name)
		n.awaitHits(v)
		must(t, n.pool.VolumeReady(t.Context(), v.Volume))
	}
	volumes, err := n.pool.Volumes(t.Context())
	must(t, err)
	for _, v := range volumes {
		if b := v.Boot; b == nil || b.Hits+b.OnDemand+b.Local != chunks-chunks/8 {
			t.Errorf("volume %s has the boot %+v", v.Name, b)
		}
	}
}

func TestPrefetchedChunksAreHitsAtOnceAndStillCounted(t *testing.T) {
	if *mounterBin != "" {
		t.Skip("a mounter of another release may serve no hits")
	}
	const chunk = 8
	n := newNode(t)
	read := func(v *volume) {
		got := make([]byte, sectorSize)
		if _, err := v.file.ReadAt(got, chunk*chunkSize); err != nil || !bytes.Equal(got, content()[chunk*chunkSize:][:sectorSize]) {
			t.Fatalf("chunk %d is wrong: %v", chunk, err)
		}
	}
	first := n.newVolume("first")
	read(first)
	must(t, n.pool.VolumeReady(t.Context(), first.Volume))

	attempt := 0
	n.eventually("a first read needs no agent", func() bool {
		attempt++
		v := n.newVolume(fmt.Sprint("v", attempt))
		defer v.close()
		time.Sleep(time.Duration(attempt) * 200 * time.Millisecond) // for the prefetch
		n.signal(syscall.SIGSTOP)
		thaw := time.AfterFunc(time.Second, func() { n.signal(syscall.SIGCONT) })
		read(v)
		alone := thaw.Stop()
		n.signal(syscall.SIGCONT)
		must(t, n.pool.VolumeReady(t.Context(), v.Volume))
		volumes, err := n.pool.Volumes(t.Context())
		must(t, err)
		for _, other := range volumes {
			if b := other.Boot; other.Name == v.Name && (b == nil || b.Hits+b.OnDemand+b.Local != 1) {
				t.Fatalf("one chunk was read, and the boot is %+v", b)
			}
		}
		return alone
	})
}

// A write of a part of a sector reads the chunk first, and so enters it in the map while the write is under way.
func TestReadDuringAWriteLeavesNoStaleEntry(t *testing.T) {
	n := newNode(t)
	v := n.newVolume("v")
	n.awaitHits(v)
	must(t, v.client.WriteAt(t.Context(), []byte{^content()[0]}, 0))
	got := make([]byte, sectorSize)
	if _, err := v.file.ReadAt(got, 0); err != nil || got[0] == content()[0] {
		t.Errorf("the read does not show the write: %v", err)
	}
	v.close()
}

// The mounter learns of the agent's end only when it runs again, with a read already waiting.
func TestMapOfAnEarlierAgentIsVoid(t *testing.T) {
	n := newNode(t)
	v := n.newVolume("v")
	n.awaitHits(v)
	must(t, n.process.Signal(syscall.SIGSTOP))
	defer func() { _ = n.process.Signal(syscall.SIGCONT) }()
	n.signal(syscall.SIGKILL)
	want := bytes.Repeat([]byte{7}, sectorSize)
	must(t, v.client.WriteAt(t.Context(), want, chunkSize+sectorSize))

	time.AfterFunc(100*time.Millisecond, func() { _ = n.process.Signal(syscall.SIGCONT) })
	got := make([]byte, sectorSize)
	if _, err := v.file.ReadAt(got, chunkSize+sectorSize); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the read does not show the write: %v", err)
	}
	v.close()
}

func TestSeekFindsTheImagesHoles(t *testing.T) {
	n := newNode(t)
	v := n.newVolume("v")
	_, err := v.file.WriteAt(bytes.Repeat([]byte{1}, sectorSize), 5*chunkSize)
	must(t, err)
	// A search that runs out of time may give up, but may not be wrong.
	n.eventually("both searches are exact", func() bool {
		hole, holeErr := v.file.Seek(0, unix.SEEK_HOLE)
		data, dataErr := v.file.Seek(13*chunkSize, unix.SEEK_DATA)
		must(t, errors.Join(holeErr, dataErr))
		if hole != 5*chunkSize+sectorSize && hole != imageSize || data < 13*chunkSize || data > 14*chunkSize {
			t.Fatalf("found a hole at %d and data at %d", hole, data)
		}
		return hole != imageSize && data == 14*chunkSize
	})
	v.close()
}
