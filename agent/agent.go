// Package agent wires a node's chunk store, caches, profiles and volumes into one engine. The engine knows neither
// Kubernetes nor sockets: it is given a file system, a network and the pool's state, so the same code runs in a
// cluster, in local mode and in virtual time.
//
// Agents have no leader. From the state, each works out for itself what to fetch, hand over and drop.
package agent

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/diskspace"
	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/imageindex"
	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/internal/objectstore"
	"github.com/paceline-io/paceline/agent/internal/profiles"
	"github.com/paceline-io/paceline/agent/internal/relay"
	"github.com/paceline-io/paceline/agent/internal/store"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// What the data folder holds, beside the write cache and identityFiles.
const (
	stateFile   = "state.json"
	resetsFile  = "resets.json"
	ledgerFile  = "images.json"
	importsFile = "imports.json"
	sendersFile = "senders.json"
	chunksDir   = "chunks"
	cacheDir    = "cache"
	profilesDir = "profiles"
	volumesDir  = "volumes"
)

// Config says where an agent runs.
type Config struct {
	// Node is the node's name in the pool.
	Node string
	// Data is the data folder. Only one agent may use it at a time.
	Data disk.FS
	// WriteCache is the folder of the write cache, on the node's fastest medium. If it is nil, Data serves.
	WriteCache disk.FS
	Network    peer.Network
	Log        *slog.Logger
	// Queued returns for how long, in all, some task on the node has had to wait for a processor. A boot's
	// estimated gain is reduced by that share of its time. If it is nil, there is no such reduction.
	Queued func() time.Duration
	// Busy says whether the node has no processor to spare at this moment. It must not block, and nil stands for false.
	Busy func() bool
	// OpenBucket returns a bucket without any I/O. An agent that lacks it can use no object store.
	OpenBucket func(bucket.Location) (bucket.Bucket, error)
	// Decode stands in for image.Decode, unless it is nil. With it a simulated fleet shares one copy of each chunk.
	Decode func(digest image.Digest, stored []byte) ([]byte, error)
}

// Agent is the engine of one node. It is safe for concurrent use.
type Agent struct {
	config  Config
	log     *slog.Logger
	storeID string

	disk       *disk.Disk
	store      *store.Store
	cache      *store.Cache
	room       *diskspace.Admission
	relays     *relay.Table
	members    *members.Members
	fetcher    *fetch.Fetcher
	profiles   *profiles.Keeper
	views      profiles.Views
	imports    *imports
	resets     *resets
	imageIndex *imageindex.Index
	rebalance  *rebalance
	sweeps     *sweeps
	objects    *objectstore.Store
	creating   creations
	taskErrors taskErrors
	writable   atomic.Pointer[writable] // nil until the pool's settings are known

	applying    *semaphore.Weighted
	settled     bool // the state's settings are in force and it is on disk; guarded by applying
	stop        context.CancelFunc
	maintenance sync.WaitGroup

	// These wake background tasks.
	scrubs, volumeScrubs, volumesOpened, volumeUpkeep wake.Signal
}

// Open starts an agent on what its data folder holds. If that includes a state, the agent serves from it at once.
func Open(config Config) (*Agent, error) {
	if config.Queued == nil {
		config.Queued = func() time.Duration { return 0 }
	}
	a := &Agent{
		config: config,
		log:    cmp.Or(config.Log, slog.Default()),
		disk:   disk.New(config.Data, disk.SystemClock{}),
		relays: relay.New(),
		scrubs: wake.NewSignal(), volumeScrubs: wake.NewSignal(), volumesOpened: wake.NewSignal(), volumeUpkeep: wake.NewSignal(),
		taskErrors: taskErrors{causes: map[string]string{}},
		applying:   semaphore.NewWeighted(1),
	}
	a.members = members.New(config.Node, service{a}, config.Network)
	if err := a.load(); err != nil {
		if a.cache != nil {
			a.cache.Close()
		}
		return nil, err
	}

	ctx, stop := context.WithCancel(context.Background())
	a.stop = stop
	a.startMaintenance(ctx)
	return a, nil
}

func (a *Agent) load() (err error) {
	if a.storeID, err = a.loadStoreID(); err != nil {
		return err
	}
	a.cache = store.OpenCache(a.config.Data, cacheDir) // unpaced, since the mounter reads it too
	a.room = a.newRoom()
	if a.store, err = store.Open(a.disk, chunksDir); err != nil {
		return err
	}
	a.store.Admit = a.room.AdmitCopy
	a.fetcher = fetch.New(fetch.Config{Store: a.store, Cache: a.cache, Members: a.members, Decode: a.config.Decode, Log: a.log})
	if a.profiles, err = profiles.Open(a.disk, profilesDir, a.members, a.fetcher.GetUncached, a.log); err != nil {
		return err
	}
	if a.imageIndex, err = imageindex.Open(a.disk, ledgerFile); errors.Is(err, record.ErrDamaged) {
		a.log.Warn("Ignoring a file", "error", err)
	} else if err != nil {
		return err
	}
	if a.imports, err = openImports(a); err != nil {
		return err
	}
	if a.resets, err = openResets(a); err != nil {
		return err
	}
	if a.sweeps, err = openSweeps(a); err != nil {
		return err
	}
	a.rebalance = newRebalance(a)
	a.objects = objectstore.New(objectstore.Config{
		Open: a.config.OpenBucket, Chunks: a.store, Fetcher: a.fetcher, Members: a.members, Images: a.imageIndex, Log: a.log,
	})
	a.profiles.Archive = a.objects.Archive
	return a.restoreState()
}

// recall reads a record that the agent can do without, unless a later version wrote it and would want it back.
func recall[T any](a *Agent, name string) (value T, _ error) {
	switch err := record.Read(a.disk, name, &value); {
	case errors.Is(err, errors.ErrUnsupported):
		return value, err
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		a.log.Warn("Ignoring a file", "error", err)
	}
	return value, nil
}

// Report describes the agent to its control plane. It reads no file.
func (a *Agent) Report() pool.Report {
	total, _, err := a.disk.Space()
	if err != nil {
		a.log.Warn("Could not measure the disk", "error", err)
	}
	// The report follows a chunk from one user to the next, as pool.Roots must: a volume that is being made, a volume, an import.
	state := a.members.State()
	withdrawn := a.creating.withdrawn(state)
	objectStore := a.objects.Report() // before the images that it has found
	report := pool.Report{
		StoreID:      a.storeID,
		DiskBytes:    total,
		UsedBytes:    a.store.Bytes(),
		FetchedBytes: a.fetcher.FetchedBytes(),
		Epoch:        state.Layout.Epoch,
		Unclaimed:    a.imageIndex.Page().Unclaimed(state),
		Troubles:     a.taskErrors.report(),
		Images:       a.resets.report(),
		Withdrawn:    withdrawn,
		ObjectStore:  objectStore,
		Profiles:     a.profiles.Summaries(),
	}
	a.rebalance.report(&report)
	report.CacheBytes, report.FailedFetches, report.DamagedChunks = a.cache.Bytes(), a.fetcher.Failures(), a.store.Rejected()
	report.RoomBytes, _ = a.room.Spare()
	if w := a.writable.Load(); w != nil {
		report.Volumes, report.Boots, report.Writes = w.volumes.List(), w.volumes.Boots(), pool.Writes(w.overlays.Stats())
		if err := w.overlays.Err(); err != nil {
			report.Troubles = append(report.Troubles, pool.Trouble{Task: "write cache", Error: err.Error()})
		}
	}
	report.Imports = a.imports.report()
	return report
}

// Close stops the agent. Whatever serves its peers and its volumes must have stopped.
func (a *Agent) Close() error {
	a.stop()
	a.maintenance.Wait()
	var err error
	if w := a.writable.Load(); w != nil {
		err = w.volumes.Close()
	}
	err = errors.Join(err, a.profiles.Close())
	a.objects.Close()
	a.fetcher.Wait()
	a.store.Wait()
	a.cache.Close()
	return err
}
