package agent

import (
	"github.com/paceline-io/paceline/agent/internal/diskspace"
)

func (a *Agent) newRoom() *diskspace.Admission {
	return diskspace.New(diskspace.Node{
		Space: a.disk.Space, Cache: a.cache,
		Held: func() int64 {
			held := a.store.Footprint()
			if w := a.writable.Load(); w != nil {
				if held += w.overlays.Usage(); a.config.WriteCache == nil {
					held += 2 * w.cacheBytes.Load()
				}
			}
			return held
		},
		Pending: func() int64 {
			if w := a.writable.Load(); w != nil {
				return w.overlays.Stats().DirtyBytes
			}
			return 0
		},
	})
}

// keepRoom fails for as long as the node takes no new copies, which makes that one of its troubles.
func (a *Agent) keepRoom() error {
	if err := a.room.Measure(); err != nil {
		return err
	}
	_, refusal := a.room.Spare()
	return refusal
}
