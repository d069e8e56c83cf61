package agent_test

import (
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
)

// The owners have the chunks from a deleted image, and hear from their peers again but not from the control plane.
func TestStaleOwnerKeepsWhatAStandInHasHandedOver(t *testing.T) {
	inPool(t, 4, func(p *testPool) {
		data, a, b := content(1, 100), p.agents[2], p.agents[3]
		p.importImage(data)
		p.settle()
		p.deleteImage("image-0")
		defer p.isolate(2)()
		defer p.isolate(3)()
		digest := p.send(0, "again", data)
		p.state.Images = []pool.Image{{ID: "again", Digest: digest}}
		p.apply()
		time.Sleep(time.Second)
		p.network.Listen(name(2), a.Peer())
		p.network.Listen(name(3), b.Peer())
		p.outlastGrace()
		if copies := p.expectCopies(data); copies != 2*81 {
			p.Errorf("there are %d copies", copies)
		}
	})
}
