package local

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/internal/base/unixsocket"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/node/daemon"
	"github.com/paceline-io/paceline/internal/pki"
)

// followInterval is how often an agent reads the pool file unasked, which is how it learns a restarted peer's address.
const followInterval = 250 * time.Millisecond

// node is the agent of a local node, with what stands in for its link to the API server.
type node struct {
	pool      *Pool
	agent     *agent.Agent
	following *semaphore.Weighted
}

// RunNode runs the agent of one node until ctx or the lifeline ends.
func (p *Pool) RunNode(ctx context.Context, number int, lifeline io.Reader) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		_, _ = io.Copy(io.Discard, lifeline)
		stop()
	}()

	name := NodeName(number)
	log := slog.With("node", name)
	credentials, err := p.credentials(pki.Identity{Role: pki.Agent, Name: name})
	if err == nil && p.needsShortPath(number) {
		err = claimShortDir()
	}
	if err != nil {
		return err
	}
	c, err := p.read()
	if err != nil {
		return err
	}
	d, err := daemon.Open(daemon.Config{
		Node: name, DataDir: p.nodeDir(number), NBDSocket: p.socket(number, nbdSocket),
		PeerAddress: net.JoinHostPort(cmp.Or(c.IPs[name], "127.0.0.1"), "0"),
		Credentials: credentials, Log: log, OpenBucket: openBucket,
	})
	if err != nil {
		return err
	}

	// The daemon closes the agent, so it stops last.
	daemonCtx, stopDaemon := context.WithCancel(context.WithoutCancel(ctx))
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.Run(daemonCtx) })
	group.Go(func() error {
		defer stopDaemon()
		err := p.update(func(c *contents) error {
			c.State.Addresses[name] = d.Address()
			return nil
		})
		if err != nil {
			return err
		}
		n := &node{pool: p, agent: d.Agent, following: semaphore.NewWeighted(1)}
		return n.run(ctx, p.socket(number, controlSocket), log)
	})
	return group.Wait()
}

func (n *node) run(ctx context.Context, socket string, log *slog.Logger) error {
	if err := n.follow(ctx); err != nil {
		return err
	}
	listener, err := unixsocket.Listen(socket)
	if err != nil {
		return err
	}
	server := newControlServer(n)
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()

	for failing := false; wake.Sleep(ctx, followInterval) && n.agent.Err() == nil; {
		err := n.follow(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			log.Warn("Could not follow the pool file", "error", err)
		}
		failing = err != nil
	}
	server.Stop()
	if failure := <-served; failure != nil && !errors.Is(failure, grpc.ErrServerStopped) {
		return failure
	}
	return n.agent.Err() // which a restart mends
}

// follow applies the pool file. Calls take turns, so an older reading never replaces a newer one.
func (n *node) follow(ctx context.Context) error {
	if err := n.following.Acquire(ctx, 1); err != nil {
		return err
	}
	defer n.following.Release(1)
	c, err := n.pool.read()
	if err != nil {
		return err
	}
	c.State.Settings.AllVolumesMove = true
	// On a full disk the state is in force all the same, and the next call saves it.
	if err := n.agent.Apply(ctx, c.State); !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	return nil
}
