package agent

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"reflect"

	"github.com/paceline-io/paceline/agent/internal/diskspace"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/pool"
)

// State returns the state that the agent works from, which is read-only. Its epoch is 0 before it has had one.
func (a *Agent) State() pool.State { return *a.members.State() }

// Apply makes a state the agent's own, and keeps it on disk. A layout older than the agent's is passed over, and
// the rest of its state is taken. The caller must not change the state afterwards, and should try again after an
// error.
func (a *Agent) Apply(ctx context.Context, state pool.State) error {
	if err := a.applying.Acquire(ctx, 1); err != nil {
		return err
	}
	defer a.applying.Release(1)

	current := a.members.State()
	switch {
	case state.Layout.PoolID == current.Layout.PoolID:
		// Layouts are told apart by their tables' addresses. One epoch has two tables only after a control plane has
		// gone back to a backup, and then its table holds.
		if state.Layout.Epoch < current.Layout.Epoch || reflect.DeepEqual(state.Layout, current.Layout) {
			state.Layout = current.Layout
		}
	case current.Layout.PoolID != "" && (a.store.Bytes() > 0 || len(a.Report().Volumes) > 0):
		return fmt.Errorf("the data folder of node %s holds data of pool %s, not %s: empty it to let the node join",
			a.config.Node, current.Layout.PoolID, state.Layout.PoolID)
	}
	if !reflect.DeepEqual(state, *current) {
		if err := pool.CheckFormat("the pool's layout", state.Layout.Format); err != nil {
			return err
		}
		// Addresses and rights take effect even if the disk is full or a setting cannot be met. The image index has an image
		// before the import that holds it sees it in the state, and is saved below.
		_ = a.imageIndex.Follow(context.WithoutCancel(ctx), &state)
		a.members.SetState(state)
		a.objects.Follow()
		a.resets.wake.Send()
		a.rebalance.lacking.Send()
		a.sweeps.wake.Send()
		if _, adopted := a.profiles.SinceAdoption(); adopted {
			a.rebalance.moved.Send()
		}
		if state.Settings.ScrubInterval != current.Settings.ScrubInterval {
			a.scrubs.Send()
			a.volumeScrubs.Send()
		}
		a.settled = false
	}
	if a.settled {
		return nil
	}

	// Settings that cannot be met are not saved, or they would keep the agent from starting.
	if err := errors.Join(a.configure(&state), a.imageIndex.Follow(ctx, &state)); err != nil {
		return err
	}
	if err := record.Write(a.disk, stateFile, state); err != nil {
		return fmt.Errorf("saving the pool's state: %w", err)
	}
	a.settled = true
	return nil
}

// restoreState takes up the state that Apply saved. A damaged one is made good by the next Apply.
func (a *Agent) restoreState() error {
	var state pool.State
	err := record.Read(a.disk, stateFile, &state)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, record.ErrDamaged):
		if volumes, _ := a.disk.ReadDir(volumesDir); len(volumes) == 0 {
			return nil
		}
		// Volumes must be known from the start, or one could be taken for deleted.
		a.log.Warn("Waiting for the pool's state", "error", err)
		return a.configureVolumes(pool.DefaultSettings().WriteCache)
	case err != nil:
		return err
	}
	if err := pool.CheckFormat("the pool's layout", state.Layout.Format); err != nil {
		return err
	}
	if a.imageIndex.Page().PoolID == "" { // it is saved before the state, so it is never the older of the two
		_ = a.imageIndex.Follow(context.Background(), &state) // the next Apply saves it
	}
	a.members.SetState(state)
	a.objects.Follow()
	return a.configure(&state)
}

func (a *Agent) configure(state *pool.State) error {
	settings := state.Settings
	// A model costs only speed, so a mistake in one holds up nothing.
	model, err := settings.Model()
	if a.taskErrors.set("reading the drive model", err); err == nil {
		a.disk.SetModel(model, settings.PaceDisk)
	}
	if err := a.cache.SetPolicy(settings.CacheEviction, settings.CacheTTL); err != nil {
		return err
	}
	a.fetcher.Resize(settings.MemoryCacheBytes)
	if err := errors.Join(a.cache.SetChunkSize(settings.ChunkSize), a.cache.KeepRecent(settings.MemoryCacheBytes)); err != nil {
		a.log.Warn("Could not set up the node cache", "error", err)
	}
	policy := diskspace.Policy{CacheBytes: settings.CacheBytes, Limit: state.Limits[a.config.Node], KeepFreePercent: settings.KeepFreePercent}
	if err := a.room.SetPolicy(policy); err != nil {
		a.log.Warn("Could not fit the node cache to the disk", "error", err)
	}
	return a.configureVolumes(settings.WriteCache)
}
