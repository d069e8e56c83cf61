package agent_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

// destageAll empties the write caches, by changing their size.
func (p *testPool) destageAll() {
	p.state.Settings.WriteCache.Bytes += nvcache.MinBytes
	p.apply()
}

func TestTrimmedSpaceIsNoData(t *testing.T) {
	inPool(t, 1, func(p *testPool) {
		const size = 16 << 20
		data := content(1, 4)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data), Size: size})
		p.ok(v.WriteAt(p.Context(), data, size/2))
		p.ok(v.Zero(p.Context(), chunkSize, size-chunkSize))
		p.ok(v.WriteAt(p.Context(), data[:sector], 0))
		want := p.importImage(slices.Concat(data[:chunkSize], make([]byte, size-chunkSize)))
		for _, id := range []string{"at-once", "destaged"} {
			if _, used, err := p.agents[0].VolumeUsage(p.Context(), "v"); err != nil || used != sector {
				p.Errorf("%s: %d bytes count as used (%v)", id, used, err)
			}
			if n, zero, err := v.Extent(p.Context(), chunkSize, size-chunkSize); err != nil || !zero || n != size-chunkSize {
				p.Errorf("%s: the trimmed range starts with %d bytes of which zero is %v (%v)", id, n, zero, err)
			}
			before := p.agents[0].Report().Writes.Reads
			committed, err := p.agents[0].CommitVolume(p.Context(), "v", id)
			if reads := p.agents[0].Report().Writes.Reads - before; err != nil || reads != 1 || committed.Digest != want {
				p.Errorf("%s: a commit read %d chunks, and gave %s, %v", id, reads, committed.Digest, err)
			}
			p.destageAll()
		}
	})
}

func TestOverwriteNeedsNoRoom(t *testing.T) {
	inPool(t, 1, func(p *testPool) {
		p.state.Limits = map[string]int64{name(0): 8 << 20}
		digest, piece := p.importImage(content(1, 4)), bytes.Repeat([]byte{7}, 4096)
		v, hog := p.create(0, pool.VolumeSpec{ID: "v", Image: digest}), p.create(0, pool.VolumeSpec{ID: "hog", Image: digest, Size: 16 << 20})
		p.ok(v.WriteAt(p.Context(), slices.Concat(piece, piece, piece), 0))
		p.ok(v.Zero(p.Context(), 8192, 4096))
		p.destageAll()
		for off := int64(0); hog.WriteAt(p.Context(), piece, off) == nil; off += 4096 {
			time.Sleep(time.Second)
		}
		for range 1000 {
			p.ok(v.WriteAt(p.Context(), piece, 100))
			p.ok(v.Flush(p.Context()))
		}
		for _, off := range []int64{4096 + sector, 8192, 12288} { // in part new, trimmed, and never written
			if err := v.WriteAt(p.Context(), piece, off); !errors.Is(err, syscall.ENOSPC) {
				p.Errorf("a write at %d gives %v", off, err)
			}
		}
	})
}

func TestScrubFindsDamageThatNoGuestReads(t *testing.T) {
	inPool(t, 1, func(p *testPool) {
		p.state.Settings.ScrubInterval = 10 * time.Minute
		data := content(1, 4)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data)})
		p.ok(v.WriteAt(p.Context(), data, 0))
		p.destageAll()
		p.settle()
		f, err := p.disks[0].Open("volumes/v/overlay.data")
		p.ok(err)
		_, err = f.WriteAt([]byte{^data[5000]}, 5000)
		p.ok(errors.Join(err, f.Close()))

		time.Sleep(11 * time.Minute)
		if status := p.agents[0].Report().Volumes[0]; !strings.HasSuffix(status.Damage, ": 512 bytes at offset 4608") || status.Error != "" {
			p.Fatalf("the status is %+v", status)
		}
		if _, err := p.agents[0].CommitVolume(p.Context(), "v", "committed"); err == nil {
			p.Error("the damage was committed")
		}
		p.ok(v.WriteAt(p.Context(), data[4608:5120], 4608))
		if p.expectContent(v, data); p.agents[0].Report().Volumes[0].Damage != "" {
			p.Error("the status outlasts the damage")
		}
	})
}
