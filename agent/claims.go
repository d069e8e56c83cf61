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

// AttachVolume makes a movable claim's volume usable on this node, wherever its home is. The volume moves here in the
// background once its home has detached it. Unless manyNodes is set, it is refused while another node has it attached.
func (a *Agent) AttachVolume(ctx context.Context, id string, manyNodes bool) error {
	volumes, err := a.volumes()
	if err != nil {
		return err
	}
	return volumes.Attach(ctx, id, manyNodes)
}

// DetachVolume says that no instance on this node uses a movable claim's volume any more. It needs no other node.
func (a *Agent) DetachVolume(ctx context.Context, id string) error {
	if w := a.writable.Load(); w != nil {
		return w.volumes.Detach(ctx, id)
	}
	return nil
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
