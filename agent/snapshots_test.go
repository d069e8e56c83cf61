package agent_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent/volume"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// fill writes a byte over a range of a volume, and of what it should hold.
func (p *testPool) fill(v *volume.Volume, want []byte, b byte, off, n int) {
	p.Helper()
	copy(want[off:], bytes.Repeat([]byte{b}, n))
	p.ok(v.WriteAt(p.Context(), want[off:off+n], int64(off)))
}

func (p *testPool) expectLayers(node int, id string, want int) {
	p.Helper()
	entries, _ := p.disks[node].ReadDir("volumes/" + id)
	if layers := slices.DeleteFunc(entries, func(e disk.Entry) bool { return !e.Dir && e.Name != "overlay.map" }); len(layers) != want {
		p.Fatalf("node %d has these layers of the volume: %v", node, layers)
	}
}

func (p *testPool) cut(node int, id, imageID string) pool.Cut {
	p.Helper()
	cut, err := p.agents[node].CutVolume(p.Context(), id, imageID)
	p.ok(err)
	return cut
}

func TestCommitHoldsNoWriteWhileAPeerIsAway(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		want := content(1, 20)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(want)})
		p.fill(v, want, 1, 100, 3*chunkSize)
		then := slices.Clone(want)
		p.stop(1)
		committed := make(chan pool.Import)
		go func() {
			result, err := p.agents[0].CommitVolume(p.Context(), "v", "commit")
			if err != nil {
				p.Error(err)
			}
			committed <- result
		}()

		time.Sleep(5 * time.Second)
		began := time.Now()
		p.fill(v, want, 2, 0, 2*chunkSize+7)
		if p.ok(v.Flush(p.Context())); time.Since(began) > 0 { // in virtual time
			p.Errorf("a write waited for %v", time.Since(began))
		}
		p.start(1)
		p.expectImage(1, (<-committed).Digest, then)
		p.settle()
		p.expectLayers(0, "v", 1)
		p.expectContent(v, want)
	})
}

func TestEachCutKeepsItsMomentAndItsSize(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		want := make([]byte, 8*chunkSize)
		p.create(0, pool.VolumeSpec{ID: "v", Size: int64(len(want))})
		var moments [][]byte
		var cuts []pool.Cut
		for i := range 3 {
			v := p.volume(0, "v")
			p.fill(v, want, byte(1+i), i*1000, len(want)-chunkSize)
			p.ok(v.Zero(p.Context(), chunkSize, int64(i)*chunkSize))
			clear(want[chunkSize:][:i*chunkSize])
			moments, cuts = append(moments, slices.Clone(want)), append(cuts, p.cut(0, "v", fmt.Sprint("cut-", i)))
			want = append(want, make([]byte, chunkSize+512)...)
			p.ok(p.agents[0].ResizeVolume(p.Context(), "v", int64(len(want))))
			p.cutPower(0, uint64(i))
			p.start(0)
			p.settle()
		}
		p.fill(p.volume(0, "v"), want, 9, 0, len(want))
		for _, i := range []int{1, 2, 0} {
			if again := p.cut(0, "v", fmt.Sprint("cut-", i)); !again.At.Equal(cuts[i].At) || again.Size != int64(len(moments[i])) {
				p.Errorf("cut %d was %+v, and is %+v", i, cuts[i], again)
			}
			result, err := p.agents[0].CommitCut(p.Context(), "v", fmt.Sprint("cut-", i))
			p.ok(err)
			p.expectImage(1, result.Digest, moments[i])
			p.settle()
		}
		p.expectLayers(0, "v", 1)
		p.expectContent(p.volume(0, "v"), want)
	})
}

func TestCutThatNobodyCommitsIsGivenUp(t *testing.T) {
	for name, abandon := range map[string]func(*testPool){
		"a tombstone": func(p *testPool) { p.state.Tombstones = pool.Tombstones{"cut"}; p.apply() },
		"a day":       func(p *testPool) { p.stop(0); time.Sleep(25 * time.Hour); p.start(0) },
	} {
		t.Run(name, func(t *testing.T) {
			inPool(t, 1, func(p *testPool) {
				want := make([]byte, chunkSize)
				v := p.create(0, pool.VolumeSpec{ID: "v", Size: chunkSize})
				p.cut(0, "v", "cut")
				p.fill(v, want, 1, 0, 1024)
				abandon(p)
				p.settle()
				p.expectLayers(0, "v", 1)
				p.expectContent(p.volume(0, "v"), want)
				if _, err := p.agents[0].CommitCut(p.Context(), "v", "cut"); err == nil || name == "a day" && !errors.Is(err, pool.ErrNoCut) {
					p.Errorf("its commit gives %v", err)
				}
			})
		})
	}
}

func TestVolumeRefusesEndlessCuts(t *testing.T) {
	inPool(t, 1, func(p *testPool) {
		p.create(0, pool.VolumeSpec{ID: "v", Size: chunkSize})
		for i := range 7 {
			p.cut(0, "v", fmt.Sprint("cut-", i))
		}
		if _, err := p.agents[0].CutVolume(p.Context(), "v", "last"); err == nil || !strings.Contains(err.Error(), "7 earlier commits") {
			p.Errorf("an eighth cut gives %v", err)
		}
		p.ok(p.agents[0].DeleteVolume(p.Context(), "v"))
		p.expectLayers(0, "v", 0)
	})
}

func TestSparseTebibyteIsCommittedAndMoved(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		p.state.Settings.AllVolumesMove = true
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(content(1, 3)), Size: 1 << 40})
		const off = 1<<40 - 1024
		p.ok(errors.Join(v.Zero(p.Context(), 1<<20, 1<<39), v.WriteAt(p.Context(), []byte("far"), off)))
		result, err := p.agents[0].CommitVolume(p.Context(), "v", "commit")
		p.ok(errors.Join(err, p.agents[1].MoveVolume(p.Context(), "v")))
		for _, v := range []*volume.Volume{p.volume(1, "v"), p.create(1, pool.VolumeSpec{ID: "clone", Image: result.Digest})} {
			got := make([]byte, 4)
			if p.ok(v.ReadAt(p.Context(), got, off)); string(got) != "far\x00" {
				p.Errorf("it has %q", got)
			}
		}
	})
}
