package volume

import (
	"context"

	"github.com/paceline-io/paceline/internal/pool"
)

// AwaitBoot tells a volume's boot of an event of its instance, and keeps the figures once the boot has ended.
func (s *Set) AwaitBoot(ctx context.Context, id, instance string, event pool.InstanceEvent) error {
	v, err := s.Get(id)
	if err != nil {
		return err
	}
	started := v.boot.Load()
	if e, _ := s.lookup(id); started == nil || e.spec.Instance != instance {
		return nil
	}
	if event == pool.GuestStarting && started.Missed() {
		if err := s.StartBoot(ctx, id, instance); err != nil {
			return err
		}
		started = v.boot.Load()
	}
	figures, timed := started.Await(ctx, event)
	if !timed {
		return nil
	}
	return s.keepBoot(id, v, started, figures)
}
