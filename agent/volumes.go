package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"

	"github.com/paceline-io/paceline/agent/internal/boot"
	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/agent/volume"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// writable is the part of an agent that waits for the pool's settings, since they size the write cache.
type writable struct {
	overlays   *overlay.Store
	volumes    *volume.Set
	cacheBytes atomic.Int64
}

func (a *Agent) configureVolumes(cache pool.WriteCache) error {
	cacheFS := cmp.Or(a.config.WriteCache, a.config.Data)
	if w := a.writable.Load(); w != nil {
		// Resizing holds back every write, so one that is bound to fail is not begun. The file is twice the cache.
		if _, free, err := cacheFS.Space(); err == nil && cache.Bytes != w.cacheBytes.Load() && 2*cache.Bytes > free {
			return fmt.Errorf("a write cache of %d bytes needs twice that, and its disk has %d free", cache.Bytes, free)
		}
		err := w.overlays.Configure(cache.Bytes, cache.Cleaning())
		if err == nil {
			w.cacheBytes.Store(cache.Bytes)
		}
		return err
	}
	overlays, err := overlay.Open(overlay.Config{
		Disk: a.disk, CacheFS: cacheFS, SeparateCache: a.config.WriteCache != nil, StoreID: a.storeID, Clock: disk.SystemClock{},
		Bytes: cache.Bytes, Cleaning: cache.Cleaning(),
		PutAside: func(cause error, name string) {
			a.log.Error("Making a new write cache; the volumes that used the old one are refused", "error", cause, "keptAs", name)
		},
	})
	if err != nil {
		return fmt.Errorf("opening the write cache: %w", err)
	}
	volumes, err := volume.Open(volume.Config{
		FS: a.disk, Dir: volumesDir, Overlays: overlays, Admit: a.room.AdmitWrite, Room: a.room.RoomForWrites, Log: a.log,
		Node: boot.Node{Fetcher: a.fetcher, Members: a.members, Views: &a.views, Queued: a.config.Queued, Busy: a.config.Busy},
	})
	if err != nil {
		return err
	}
	w := &writable{overlays: overlays, volumes: volumes}
	w.cacheBytes.Store(cache.Bytes)
	a.writable.Store(w)
	a.volumesOpened.Send()
	a.volumeUpkeep.Send()
	a.volumeScrubs.Send()
	return nil
}

func (a *Agent) scrubVolumes(ctx context.Context) error {
	if w := a.writable.Load(); w != nil {
		w.volumes.Scrub(ctx)
	}
	return nil
}

func (a *Agent) migrateVolumes(ctx context.Context) error {
	if w := a.writable.Load(); w != nil {
		return w.volumes.Migrate(ctx)
	}
	return nil
}

// tendVolumes goes on with the work that volumes have left to do, and lets them drop what has expired.
func (a *Agent) tendVolumes(ctx context.Context) error {
	if w := a.writable.Load(); w != nil {
		return w.volumes.Tend(ctx, a.imports.over)
	}
	return nil
}

// Err returns a failure that only opening the agent again can mend: that of a sync of the write cache, after which the
// kernel no longer knows what reached the disk.
func (a *Agent) Err() error {
	if w := a.writable.Load(); w != nil {
		return w.overlays.Err()
	}
	return nil
}

func (a *Agent) volumes() (*volume.Set, error) {
	if w := a.writable.Load(); w != nil {
		return w.volumes, nil
	}
	return nil, members.ErrNoPool
}

// CreateVolume makes a volume and starts its boot clock. If the volume exists with the same spec, nothing happens;
// with another, the error wraps fs.ErrExist.
func (a *Agent) CreateVolume(ctx context.Context, spec pool.VolumeSpec) error {
	volumes, err := a.volumes()
	if err != nil {
		return err
	}
	defer a.creating.begin(spec.Image)()
	if _, err := volumes.Get(spec.ID); errors.Is(err, fs.ErrNotExist) && a.hasWithdrawn(spec) {
		return fmt.Errorf("image %s has been deleted", spec.ImageName)
	}
	return volumes.Create(ctx, spec)
}

// Volume returns a volume to read and write.
func (a *Agent) Volume(id string) (*volume.Volume, error) {
	volumes, err := a.volumes()
	if err != nil {
		return nil, err
	}
	return volumes.Get(id)
}

// VolumeReady says that the volume's instance is ready. That stops its boot clock, its recording and its
// prefetching, and puts the boot's figures in the Report. Only the first call counts.
func (a *Agent) VolumeReady(id string) error {
	volumes, err := a.volumes()
	if err != nil {
		return err
	}
	return volumes.Ready(id)
}

// ResizeVolume grows a volume durably, also while it is in use. A size that is not larger changes nothing.
func (a *Agent) ResizeVolume(ctx context.Context, id string, size int64) error {
	volumes, err := a.volumes()
	if err != nil {
		return err
	}
	return volumes.Resize(ctx, id, size)
}

// MoveVolume returns once this node is the home of a volume that another has. Its users go on meanwhile, wherever they are.
func (a *Agent) MoveVolume(ctx context.Context, id string) error {
	volumes, err := a.volumes()
	if err != nil {
		return err
	}
	return volumes.Move(ctx, id)
}

// DeleteVolume removes a volume and all that it wrote on this node. Deleting one that does not exist is no error.
func (a *Agent) DeleteVolume(ctx context.Context, id string) error {
	if w := a.writable.Load(); w != nil {
		return w.volumes.Delete(ctx, id)
	}
	return nil
}
