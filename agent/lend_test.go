package agent_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
)

func TestVolumeLendsOnlyWhatItWouldRead(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		model := content(1, 30)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(model)})
		if _, ok := v.Lend(p.Context(), nil, 0, v.Size()); ok {
			p.Error("a cold volume lent its bytes")
		}
		p.expectContent(v, model)
		synctest.Wait() // a chunk is cached after its read has been answered
		if _, ok := v.Lend(p.Context(), nil, 1, v.Size()); ok {
			p.Error("bytes beyond the end were lent")
		}

		random, written := rand.New(rand.NewPCG(1, 0)), make([]bool, len(model)/512)
		for step := range 1000 {
			off := random.IntN(len(model))
			part := model[off:min(len(model), off+1+random.IntN(3*chunkSize))]
			if step%100 == 99 {
				part = part[:min(len(part), 700)]
				if clear(part); step%200 == 99 {
					part[0] = 1
					p.ok(v.WriteAt(p.Context(), part, int64(off)))
				} else {
					p.ok(v.Zero(p.Context(), int64(off), int64(len(part))))
				}
				for sector := off / 512; sector*512 < off+len(part); sector++ {
					written[sector] = true
				}
				time.Sleep(time.Second)
			}
			if step == 500 {
				p.ok(p.agents[0].VolumeReady("v"))
			}
			parts, ok := v.Lend(p.Context(), nil, int64(off), int64(len(part)))
			if own := slices.Contains(written[off/512:(off+len(part)+511)/512], true); ok == own {
				p.Fatalf("step %d: %d bytes at %d: lent %v, written %v", step, len(part), off, ok, own)
			}
			if ok && !bytes.Equal(bytes.Join(parts, nil), part) {
				p.Fatalf("step %d: %d bytes at %d are wrong", step, len(part), off)
			}
		}
	})
}

func TestLentReadsCountInABoot(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		model := content(1, 30)
		digest := p.importImage(model)
		p.expectContent(p.create(0, pool.VolumeSpec{ID: "a", Image: digest}), model)
		synctest.Wait() // a chunk is cached after its read has been answered
		if _, ok := p.create(0, pool.VolumeSpec{ID: "b", Image: digest}).Lend(p.Context(), nil, 0, int64(len(model))); !ok {
			p.Fatal("a second volume of a warm image lent nothing")
		}
		var chunks []int64
		for i, id := range []string{"a", "b"} {
			p.ok(p.agents[0].VolumeReady(id))
			boot := p.agents[0].Report().Volumes[i].Boot
			chunks = append(chunks, boot.Hits+boot.OnDemand+boot.Local)
		}
		if chunks[0] == 0 || chunks[0] != chunks[1] {
			p.Errorf("reading counted %d chunks, and lending %d", chunks[0], chunks[1])
		}
	})
}
