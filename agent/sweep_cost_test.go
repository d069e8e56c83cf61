package agent_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paceline-io/paceline/pkg/image"
)

// sweepWork is what the busiest node of a pool does for one deletion.
type sweepWork struct {
	// calls counts those of all nodes together.
	calls int64
	// files counts the files that it lists, looks up, opens or removes.
	files int64
}

// measureSweep deletes one of four images of so many chunks each. All came through one node, a while ago.
func measureSweep(t *testing.T, nodes, chunks int) (work sweepWork) {
	inPool(t, nodes, func(p *testPool) {
		for seed := range byte(4) {
			p.importImage(content(seed, chunks))
		}
		p.settle()
		p.state.Settings.DeletionGrace = 0
		var calls atomic.Int64
		for node, a := range p.agents {
			p.network.Listen(name(node), intercepted{a.Peer(), func(context.Context) error { calls.Add(1); return nil }})
			p.supplies[node].touched.Store(0)
		}
		p.deleteImage("image-0")
		time.Sleep(time.Second)
		work.calls = calls.Load()
		for node := range nodes {
			work.files = max(work.files, p.supplies[node].touched.Load())
		}
		eachChunk(content(0, chunks), func(index int64, digest image.Digest, _ []byte) {
			if p.copiesOf(digest) > 0 {
				p.Fatalf("chunk %d is left", index)
			}
		})
	})
	t.Logf("%d nodes, 4 images of %d chunks: %+v", nodes, chunks, work)
	return work
}

func TestSweepCostsLittleMoreWithMoreNodes(t *testing.T) {
	base, moreNodes, moreChunks := measureSweep(t, 4, 100), measureSweep(t, 40, 100), measureSweep(t, 4, 1000)
	if base.calls+moreNodes.calls+moreChunks.calls > 0 {
		t.Error("a node has asked another")
	}
	if moreNodes.files > 2*base.files || moreChunks.files > 10*base.files {
		t.Error("the work grows too fast")
	}
}
