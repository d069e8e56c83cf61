// Package daemon runs an agent as a process: it locks the data folder, and serves peers and importers over mutual
// TLS, volumes over NBD, and their chunk maps to the mounter.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"slices"

	"github.com/gofrs/flock"
	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/agent/volume"
	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/base/memlimit"
	"github.com/paceline-io/paceline/internal/base/unixsocket"
	"github.com/paceline-io/paceline/internal/node/upload"
	"github.com/paceline-io/paceline/internal/nodecache/chunkmap"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/rpc/control"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/disk"
)

// Config says where a daemon keeps its data and where it listens.
type Config struct {
	Node    string
	DataDir string
	// WriteCacheDir is DataDir if it is empty.
	WriteCacheDir string
	PeerAddress   string
	NBDSocket     string
	Credentials   *pki.Credentials
	Log           *slog.Logger
	// OpenBucket is as in agent.Config. If it is nil, buckets are opened with the daemon's Keyring.
	OpenBucket func(bucket.Location) (bucket.Bucket, error)
}

// Daemon is an agent with its sockets.
type Daemon struct {
	Agent *agent.Agent
	// Keyring has the credentials that the operator has sent.
	Keyring control.Keyring

	config  Config
	peers   net.Listener
	volumes net.Listener
	maps    *net.UnixListener
	closers []func() error // in the order of opening
}

// Open opens the agent and starts listening. Run must follow.
func Open(config Config) (*Daemon, error) {
	config.Log = cmp.Or(config.Log, slog.Default())
	d := &Daemon{config: config}
	if err := d.open(); err != nil {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}

func (d *Daemon) open() (err error) {
	network := peer.NewGRPC(d.config.Credentials)
	d.closers = append(d.closers, network.Close)
	runQueue := openRunQueue("/")
	d.closers = append(d.closers, runQueue.close)
	config := agent.Config{Node: d.config.Node, Network: network, Log: d.config.Log, Busy: runQueue.busy, OpenBucket: d.config.OpenBucket}
	if config.OpenBucket == nil {
		config.OpenBucket = d.Keyring.Open
	}
	if config.Data, err = d.lock(d.config.DataDir); err != nil {
		return err
	}
	if dir := d.config.WriteCacheDir; dir != "" && filepath.Clean(dir) != filepath.Clean(d.config.DataDir) {
		if config.WriteCache, err = d.lock(dir); err != nil {
			return err
		}
	}
	if d.Agent, err = agent.Open(config); err != nil {
		return fmt.Errorf("opening %s: %w", d.config.DataDir, err)
	}
	d.closers = append(d.closers, d.Agent.Close)

	if d.peers, err = net.Listen("tcp", d.config.PeerAddress); err != nil {
		return fmt.Errorf("listening for peers: %w", err)
	}
	d.closers = append(d.closers, d.peers.Close)
	if d.maps, err = unixsocket.Listen(chunkmap.Socket(d.config.NBDSocket)); err != nil {
		return fmt.Errorf("listening for the mounter: %w", err)
	}
	d.closers = append(d.closers, d.maps.Close)
	if d.volumes, err = unixsocket.Listen(d.config.NBDSocket); err != nil {
		return fmt.Errorf("listening for NBD: %w", err)
	}
	d.closers = append(d.closers, d.volumes.Close)
	return nil
}

func (d *Daemon) lock(dir string) (disk.FS, error) {
	files, err := disk.Dir(dir)
	if err != nil {
		return nil, err
	}
	lock := flock.New(filepath.Join(dir, "lock"))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("locking %s: %w", dir, err)
	}
	if !locked {
		return nil, fmt.Errorf("another agent is using %s", dir)
	}
	d.closers = append(d.closers, lock.Unlock)
	return files, nil
}

// Address returns the address that peers are served on.
func (d *Daemon) Address() string { return d.peers.Addr().String() }

// Exports offers each volume under its ID.
func (d *Daemon) Exports() nbd.Exports { return exports{d.Agent} }

// Run serves until ctx ends, and then closes the agent. Meanwhile it sets the soft memory limit of the process.
func (d *Daemon) Run(ctx context.Context) error {
	server := wire.NewServer(d.config.Credentials)
	peer.Register(server, d.Agent.Peer())
	upload.Register(server, d.Agent)
	control.Register(server, d.Agent, &d.Keyring)

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		if err := server.Serve(d.peers); ctx.Err() == nil {
			return err
		}
		return nil
	})
	group.Go(func() error {
		defer server.Stop()
		return nbd.Serve(ctx, d.volumes, d.Exports(), d.config.Log)
	})
	group.Go(func() error {
		chunkmap.Serve(ctx, d.maps, d.Agent.ShareChunkMap)
		return nil
	})
	group.Go(func() error {
		// With the program's own pages, the base stays under 256 MiB.
		memlimit.Budget{Base: 176 << 20, Cache: d.Agent.HeapCacheBytes, Slack: 48 << 20}.Keep(ctx)
		return nil
	})
	return errors.Join(group.Wait(), d.close())
}

func (d *Daemon) close() error {
	var errs []error
	for _, closer := range slices.Backward(d.closers) {
		if err := closer(); !errors.Is(err, net.ErrClosed) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

var _ nbd.CacheReader = (*volume.Volume)(nil)

type exports struct{ agent *agent.Agent }

func (e exports) Export(name string) (nbd.Device, error) {
	v, err := e.agent.Volume(name)
	if err != nil {
		return nil, err
	}
	return v, nil
}

func (e exports) Names() []string {
	var names []string
	for _, v := range e.agent.Report().Volumes {
		names = append(names, v.Spec.ID)
	}
	return names
}
