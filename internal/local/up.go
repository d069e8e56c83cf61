package local

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gofrs/flock"
	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/base/retry"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
)

const (
	// MaxNodes keeps a slip of the finger from starting thousands of processes.
	MaxNodes = 256
	copies   = 2
	// nodeCapacity is the same for all, since they share one disk.
	nodeCapacity = 1 << 40
	// deletionGrace is short, since the agents of a local pool hear of a deletion at once.
	deletionGrace = 2 * time.Second
	// scrubInterval is short, since a local pool is small and seldom lives for a week.
	scrubInterval = time.Minute

	restartPause = 200 * time.Millisecond
	stopPatience = 15 * time.Second
	pollInterval = 20 * time.Millisecond
)

// Host says where a node's agent runs. The zero value is this program, on loopback.
type Host struct {
	// Command, given the further arguments `local agent --dir DIR --node K`, must call RunNode.
	Command []string
	// Flags follow those arguments.
	Flags []string
	// IP is where the agent serves its peers.
	IP string
	// Compute makes it a node that runs volumes and stores no chunks.
	Compute bool
	// Started, unless it is nil, is told the ID of each process that runs the agent.
	Started func(pid int)
}

// Up runs the agents of the pool in a folder until ctx ends, and makes the pool if there is none. It calls ready
// once all of them serve. From then on, an agent that dies is started again. Nodes that the pool has beyond
// the given number are drained and removed first.
func Up(ctx context.Context, dir string, nodes int, ready func(*Pool)) error {
	hosts, err := Loopback(nodes)
	if err != nil {
		return err
	}
	return UpOn(ctx, dir, hosts, ready)
}

// Loopback returns the hosts that Up uses.
func Loopback(nodes int) ([]Host, error) {
	if err := checkNodes(nodes); err != nil {
		return nil, err
	}
	return make([]Host, nodes), nil
}

func checkNodes(nodes int) error {
	if nodes < 1 || nodes > MaxNodes {
		return fmt.Errorf("a local pool has from 1 to %d nodes, not %d", MaxNodes, nodes)
	}
	return nil
}

// UpOn is Up with one node on each of the hosts.
func UpOn(ctx context.Context, dir string, hosts []Host, ready func(*Pool)) error {
	return UpWith(ctx, dir, hosts, Options{}, ready)
}

// UpWith is UpOn with options.
func UpWith(ctx context.Context, dir string, hosts []Host, options Options, ready func(*Pool)) (err error) {
	nodes := len(hosts)
	if err := checkNodes(nodes); err != nil {
		return err
	}
	p, err := openFolder(dir)
	if err != nil {
		return err
	}
	lock := flock.New(filepath.Join(p.dir, "up.lock"))
	if locked, err := lock.TryLock(); err != nil {
		return err
	} else if !locked {
		return fmt.Errorf("the pool in %s is already running", dir)
	}
	defer func() { err = errors.Join(err, lock.Unlock()) }()
	plan, err := p.planObjectStore(ctx, options)
	if err != nil {
		return err
	}
	var before int
	var draining []int
	err = p.update(func(c *contents) error {
		before, draining = c.Nodes, c.assignRoles(hosts)
		if before == 0 {
			c.start()
		}
		plan.apply(c)
		if options.NoAdoption {
			c.Adopting = nil
		}
		return p.prepare(c, hosts)
	})
	if err == nil && len(draining) > 0 {
		all := slices.Concat(hosts, make([]Host, max(0, before-nodes)))
		err = p.run(ctx, all, func(ctx context.Context) error { return p.drain(ctx, draining) })
	}
	if err == nil && ctx.Err() == nil && (before > nodes || len(draining) > 0) {
		err = p.removeNodes(nodes, draining)
	}
	if err != nil || ctx.Err() != nil {
		return err
	}
	return p.run(ctx, hosts, func(ctx context.Context) error {
		if err := p.catchUpWithBucket(ctx, plan.added); err != nil {
			return err
		}
		ready(p)
		p.repairLosses(ctx)
		return nil
	})
}

// run starts an agent on each host, calls work once all of them serve, and stops them when that returns or ctx ends.
func (p *Pool) run(ctx context.Context, hosts []Host, work func(context.Context) error) error {
	err := p.update(func(c *contents) error {
		clear(c.State.Addresses)
		for node := range hosts {
			c.State.Addresses[NodeName(node)] = "" // until its agent enters one, so that the others wait for it
		}
		return nil
	})
	if err != nil {
		return err
	}
	var serving atomic.Bool
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	group, ctx := errgroup.WithContext(ctx)
	for node, host := range hosts {
		group.Go(func() error { return p.supervise(ctx, node, host, &serving) })
	}
	group.Go(func() error {
		defer stop()
		if !p.awaitNodes(ctx, len(hosts)) {
			return nil
		}
		serving.Store(true)
		group.Go(func() error {
			p.supplyRoots(ctx)
			return nil
		})
		if err := work(ctx); ctx.Err() == nil {
			return err
		}
		return nil
	})
	return group.Wait()
}

// start gives a new pool its ID and its settings.
func (c *contents) start() {
	c.State.Layout, c.State.Settings = pool.NewLayout(rand.Text()), pool.DefaultSettings()
	c.State.Settings.DeletionGrace, c.State.Settings.ScrubInterval = deletionGrace, scrubInterval
	c.State.Settings.KeepFreePercent = 0 // there is no kubelet to upset
}

// prepare does the operator's part: the pool's authority, and a layout for its nodes. Those that are to go stay in the
// pool until they are drained.
func (p *Pool) prepare(c *contents, hosts []Host) (err error) {
	if err := p.checkRemovable(len(hosts), c.Nodes); err != nil {
		return err
	}
	if _, err := p.files.Stat(authorityFile); errors.Is(err, fs.ErrNotExist) {
		authority, err := pki.NewAuthority(c.State.Layout.PoolID)
		if err != nil {
			return err
		}
		if err := record.Write(p.files, authorityFile, authority); err != nil {
			return err
		}
	}

	capacities := map[string]int64{}
	c.IPs = map[string]string{}
	for node, host := range hosts {
		if !host.Compute {
			capacities[NodeName(node)] = nodeCapacity
		}
		if host.IP != "" {
			c.IPs[NodeName(node)] = host.IP
		}
	}
	c.Nodes = max(c.Nodes, len(hosts))
	c.State.Layout, _, err = c.State.Layout.Next(capacities, copies)
	return err
}

// awaitNodes reports true once every agent knows the address of every other, and false if ctx ends first.
func (p *Pool) awaitNodes(ctx context.Context, nodes int) bool {
	for wake.Sleep(ctx, pollInterval) {
		if c, err := p.read(); err == nil && len(c.addresses()) == nodes {
			if _, err := p.Reports(ctx); err == nil {
				return true
			}
		}
	}
	return false
}

func (p *Pool) supervise(ctx context.Context, node int, host Host, serving *atomic.Bool) error {
	pauses := retry.Backoff(restartPause, 5*time.Second)
	for {
		began := time.Now()
		err := p.runChild(ctx, node, host)
		select {
		case <-ctx.Done():
			return nil
		default:
		}
		if !serving.Load() {
			return fmt.Errorf("the agent of node %d did not start: %w", node, err)
		}
		slog.Warn("An agent stopped, and is started again", "node", node, "error", err)
		if time.Since(began) > time.Second {
			pauses.Reset()
		}
		if !wake.Sleep(ctx, pauses.NextBackOff()) {
			return nil
		}
	}
}

// runChild runs one agent to its end. The agent stops when its standard input closes, so none outlives this process
// even if that is killed.
func (p *Pool) runChild(ctx context.Context, node int, host Host) error {
	if len(host.Command) == 0 {
		program, err := os.Executable()
		if err != nil {
			return err
		}
		host.Command = []string{program}
	}
	words := slices.Concat(host.Command, []string{"local", "agent", "--dir", p.dir, "--node", strconv.Itoa(node)}, host.Flags)
	child := exec.CommandContext(ctx, words[0], words[1:]...)
	child.Stderr = os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for this process, which stops the agents
	lifeline, err := child.StdinPipe()
	if err != nil {
		return err
	}
	child.Cancel, child.WaitDelay = lifeline.Close, stopPatience
	if err := child.Start(); err != nil {
		return err
	}
	if host.Started != nil {
		host.Started(child.Process.Pid)
	}
	if err := child.Wait(); err != nil {
		return err
	}
	return errors.New("it was told to stop")
}
