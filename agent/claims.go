package agent

import "context"

// StartBoot starts the boot clock and the prefetching of a claim's volume, for the instance that is about to use it.
// It does nothing while that instance is booting from it already.
func (a *Agent) StartBoot(ctx context.Context, id, instance string) error {
	volumes, err := a.volumes()
	if err != nil {
		return err
	}
	return volumes.StartBoot(ctx, id, instance)
}

// VolumeUsage returns a volume's size, and how much of it holds data that it has written and not trimmed.
func (a *Agent) VolumeUsage(ctx context.Context, id string) (size, written int64, err error) {
	v, err := a.Volume(id)
	if err != nil {
		return 0, 0, err
	}
	written, err = v.Written(ctx)
	return v.Size(), written, err
}
