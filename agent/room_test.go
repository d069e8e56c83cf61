package agent_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

const roomSize = 48 << 20

// TestThingsGiveWayInOrder fills a node with a guest's writes, under each of the two bounds.
func TestThingsGiveWayInOrder(t *testing.T) {
	for bound, set := range map[string]func(*testPool){
		"its capacity of 48 MiB": func(p *testPool) { p.state.Limits = map[string]int64{name(0): roomSize} },
		"keepFreePercent": func(p *testPool) {
			p.state.Settings.KeepFreePercent = 25
			p.supplies[0].size.Store(roomSize / 3 * 4)
		},
	} {
		inPool(t, 4, func(p *testPool) {
			set(p)
			a, data := p.agents[0], content(1, 300)
			v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data), Size: 2 * roomSize})
			want := slices.Concat(data, make([]byte, 2*roomSize-len(data)))
			p.expectContent(v, want)
			if p.settle(); a.Report().CacheBytes == 0 {
				p.Fatal("nothing is cached")
			}

			var order []string
			note := func(event string, happened bool) {
				if happened && !slices.Contains(order, event) {
					order = append(order, event)
				}
			}
			piece := bytes.Repeat([]byte{7}, 128<<10)
			var refusal error
			for off := 2 << 20; refusal == nil; off += len(piece) {
				time.Sleep(time.Second)
				note("cache", a.Report().CacheBytes == 0)
				digest, stored := image.Encode(fmt.Append(nil, off))
				note("copies", errors.Is(a.Peer().PutChunk(p.Context(), digest, stored), syscall.ENOSPC))
				if refusal = v.WriteAt(p.Context(), piece, int64(off)); refusal == nil {
					copy(want[off:], piece)
				}
				note("writes", errors.Is(refusal, syscall.ENOSPC))
			}
			if !slices.Equal(order, []string{"cache", "copies", "writes"}) || !strings.Contains(refusal.Error(), bound) {
				p.Fatalf("they gave way as %q, in the end with %v", order, refusal)
			}
			p.settle()
			p.settle()
			total, free, err := p.disks[0].Space()
			if used := total - free; err != nil || used > roomSize || used < roomSize/8*7 {
				p.Errorf("the agent holds %d bytes of %d (%v)", used, roomSize, err)
			}
			if troubles := a.Report().Troubles; !strings.Contains(fmt.Sprint(troubles), bound) {
				p.Errorf("the troubles are %v", troubles)
			}
			receiver, err := p.agents[1].BeginImport(p.Context(), "refused")
			p.ok(err)
			eachChunk(content(2, 20), func(index int64, digest image.Digest, stored []byte) { _ = receiver.Add(index, digest, stored, 0) })
			if _, err := receiver.Finish(21 * chunkSize); !errors.Is(err, syscall.ENOSPC) || !strings.Contains(err.Error(), "node-0") {
				p.Errorf("an import gives %v", err)
			}
			receiver.Close()
			p.stop(0)
			size := p.supplies[0].size.Load()
			p.start(0)
			p.supplies[0].size.Store(size)
			v = p.volume(0, "v")
			p.expectContent(v, want)

			// A trim is all that it takes.
			p.ok(v.Zero(p.Context(), 2<<20, roomSize))
			p.settle()
			p.ok(v.WriteAt(p.Context(), piece, 0))
			p.expectImage(0, p.importImage(content(3, 50)), content(3, 50))
			if p.settle(); p.agents[0].Report().CacheBytes == 0 || p.agents[0].Report().Troubles != nil {
				p.Errorf("with room again, the report is %+v", p.agents[0].Report())
			}
		})
	}
}
