package kubesync

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

const (
	// applyPause follows each state, so that a burst of changes becomes few. The first change of a burst does not wait.
	applyPause = 50 * time.Millisecond
	// applyPausePerNode lengthens that in a large pool, where nodes come and go all the time and each state is written to disk.
	applyPausePerNode = time.Millisecond
	// applyRetry is how soon a refused state is offered again if nothing changes.
	applyRetry = 2 * time.Second
)

// applyResult is the outcome of offering the agent a state. Its parts are reported together, so that the operator never
// sees the pool without the fault.
type applyResult struct {
	// poolID is that of the pool which the agent works for.
	poolID string
	// refusal says why the agent cannot take up its repository's state, and is empty if it can.
	refusal string
	gaps    gaps
	bucket  bucketRecords
}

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
		now := applyResult{poolID: l.config.Engine.State().Layout.PoolID, gaps: v.gapsFor(l.config.Node), bucket: v.bucketRecordsFor(l.config.Node)}
		var retry <-chan time.Time
		if err != nil {
			now.refusal, retry = err.Error(), time.After(applyRetry)
		}
		if before := l.applyResult.Swap(&now); err != nil && now.refusal != before.refusal {
			l.log.Error("Cannot take up the repository's state", "error", err)
		}
		if !wake.Sleep(ctx, max(applyPause, time.Duration(len(l.config.Engine.State().Addresses))*applyPausePerNode)) {
			return
		}
		select {
		case <-v.changed:
		case <-v.departures.due:
		case <-retry:
		case <-ctx.Done():
			return
		}
	}
}

// takeUp gives the agent what the view holds for it. A missing StorageNode or placement leaves things as they are.
func (l *Link) takeUp(ctx context.Context, v *view) error {
	self := v.nodes.get("", l.config.Node)
	if self == nil {
		return nil
	}
	if self.Status.Repository == "" {
		return l.withdraw(ctx, v)
	}
	placement, err := l.apply(ctx, v, self.Status.Repository)

	// The agent trusts the authority of the pool that it works for. If it has refused another pool, it must stay in
	// touch with its own; and whatever else keeps the state from it must not keep its certificate from being renewed.
	authority := l.identity.bundle.Authority
	if id := placement.Layout.PoolID; id != "" && id == l.config.Engine.State().Layout.PoolID {
		authority = placement.Authority
	} else if id != "" {
		err = errors.Join(err, l.withdraw(ctx, v))
	}
	return errors.Join(err, l.identity.install(authority, []byte(self.Status.Certificate)))
}

// apply offers the agent a repository's state. It returns the placement in it, or a zero one if there was none to offer.
func (l *Link) apply(ctx context.Context, v *view, name string) (kube.Placement, error) {
	repository, configMap := v.repositories.get("", name), v.configMaps.get(l.config.Namespace, kube.PlacementName(name))
	if repository == nil {
		return kube.Placement{}, l.withdraw(ctx, v)
	}
	if configMap == nil {
		return kube.Placement{}, nil
	}
	placement, err := v.placementIn(configMap)
	if err != nil {
		return kube.Placement{}, err
	}
	deletions := v.configMaps.get(l.config.Namespace, kube.TombstonesName(name))
	roots := kube.ReadRoots(deletions)
	tombstones, unreadable := kube.ReadTombstones(deletions)
	if unreadable != nil { // which only delays deletions, and the operator reports
		tombstones, roots = l.config.Engine.State().Tombstones, nil
	}
	addresses := v.addressesOf(name, placement.Layout, l.config.Engine.State())
	v.departures.forget(addresses, v, repository, placement.Layout)
	return placement, l.config.Engine.Apply(ctx, pool.State{
		Layout:       placement.Layout,
		Settings:     settingsOf(repository, placement.Layout.PoolID),
		Addresses:    addresses,
		ComputeNodes: v.computeNodesOf(addresses, placement.Layout),
		Limits:       v.limitOf(l.config.Node),
		Images:       v.imagesOf(name, placement.Layout.PoolID),
		Tombstones:   tombstones,
		Roots:        roots,
	})
}

// withdraw is for an agent that has left its pool's repository, and so no longer hears who may use what. It admits
// no new volume, and keeps track of its peers for the volumes that it has.
func (l *Link) withdraw(ctx context.Context, v *view) error {
	state := l.config.Engine.State()
	if state.Layout.PoolID == "" {
		return nil
	}
	state.Images, state.Settings.MountNamespaces, state.Addresses = nil, nil, maps.Clone(state.Addresses)
	state.Roots = nil                              // nobody renews them for it
	state.Settings.ObjectStore = bucket.Location{} // to which it would write by a state that goes stale
	for name := range state.Addresses {
		if node := v.nodes.get("", name); node != nil && node.Status.Address != "" {
			state.Addresses[name] = node.Status.Address
		}
	}
	return l.config.Engine.Apply(ctx, state)
}
