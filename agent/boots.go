package agent

import (
	"context"

	"github.com/paceline-io/paceline/internal/pool"
)

// AwaitBoot tells a volume's boot of an event of its instance, and returns when the boot has ended or ctx has. The
// figures are then in the Report, if there was a boot to time. Unlike VolumeReady, it does not take a pod that is Ready
// before it has read for one that has booted. It does nothing if the volume has gone on to another instance.
func (a *Agent) AwaitBoot(ctx context.Context, id, instance string, event pool.InstanceEvent) error {
	volumes, err := a.volumes()
	if err != nil {
		return err
	}
	return volumes.AwaitBoot(ctx, id, instance, event)
}
