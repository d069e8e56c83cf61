package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

const (
	// applyPause follows each state, so that a burst of changes becomes few. The first change of a burst does not wait.
	applyPause = 50 * time.Millisecond
	// applyRetry is how soon a refused state is offered again if nothing changes.
	applyRetry = 2 * time.Second
)

// followState keeps the agent's state and certificate up to date.
func (l *Link) followState(ctx context.Context) {
	v := l.startView(ctx)
	if !v.awaitSync(ctx) {
		return
	}
	for {
		err := l.takeUp(ctx, v)
		if ctx.Err() != nil {
			return
		}
		var refusal string
		var retry <-chan time.Time
		if err != nil {
			refusal, retry = err.Error(), time.After(applyRetry)
		}
		if before := l.refusal.Swap(&refusal); err != nil && refusal != *before {
			l.log.Error("Cannot take up the repository's state", "error", err)
		}
		if !pause(ctx, applyPause) {
			return
		}
		select {
		case <-v.changed:
		case <-retry:
		case <-ctx.Done():
			return
		}
	}
}

// takeUp gives the agent what the view holds for it. An object that is missing leaves things as they are.
func (l *Link) takeUp(ctx context.Context, v *view) error {
	self := v.nodes.get("", l.config.Node)
	if self == nil || self.Status.Repository == "" {
		return nil
	}
	placement, err := l.apply(ctx, v, self.Status.Repository)

	// The agent trusts the authority of the pool that it works for. If it has refused another pool, it must stay in
	// touch with its own; and whatever else keeps the state from it must not keep its certificate from being renewed.
	authority := l.identity.bundle.Authority
	if id := placement.Layout.PoolID; id != "" && id == l.config.Engine.State().Layout.PoolID {
		authority = placement.Authority
	}
	return errors.Join(err, l.identity.install(authority, []byte(self.Status.Certificate)))
}

// apply offers the agent a repository's state. It returns the placement in it, or a zero one if there was none to offer.
func (l *Link) apply(ctx context.Context, v *view, name string) (kube.Placement, error) {
	repository, configMap := v.repositories.get("", name), v.placements.get(l.config.Namespace, kube.PlacementName(name))
	if repository == nil || configMap == nil {
		return kube.Placement{}, nil
	}
	placement, err := kube.ReadPlacement(configMap)
	if err != nil {
		return kube.Placement{}, err
	}
	return placement, l.config.Engine.Apply(ctx, pool.State{
		Layout:    placement.Layout,
		Settings:  kube.Settings(repository),
		Addresses: v.addressesOf(name, placement.Layout, l.config.Engine.State().Addresses),
		Images:    v.imagesOf(name, placement.Layout.PoolID),
	})
}
