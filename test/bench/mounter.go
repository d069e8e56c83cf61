//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/local"
)

// mounterProcess is the running mounter of one node.
type mounterProcess struct {
	*server
	client *mounter.Client
	dir    string // of its targets
}

// startMounter returns once the mounter answers. nbdSocket is its agent's.
func (b *bench) startMounter(ctx context.Context, node int, nbdSocket string) (*mounterProcess, error) {
	runDir, endpoint := filepath.Dir(nbdSocket), b.profiler.newEndpoint(fmt.Sprint("mounter-", node))
	m := &mounterProcess{client: mounter.NewClient(filepath.Join(runDir, "mounter.sock")), dir: filepath.Join(b.dir, endpoint.name)}
	err := os.MkdirAll(m.dir, 0o700)
	if err == nil {
		m.server, err = serve(append([]string{b.paceline, "mounter", "--run-dir", runDir, "--kubelet-dir", m.dir}, endpoint.flags()...)...)
	}
	if err != nil {
		return nil, err
	}
	b.profiler.register(m.pid(), endpoint)
	err = m.await(ctx, func() error {
		_, err := m.client.Orphans(ctx)
		return err
	})
	if err != nil {
		m.stop()
	}
	return m, err
}

// withMounters calls use with a mounter for each of a pool's first nodes.
func (b *bench) withMounters(ctx context.Context, a *agents, count int, use func([]*mounterProcess) error) error {
	var mounters []*mounterProcess
	for node := range count {
		m, err := b.startMounter(ctx, node, a.NBDSocket(node))
		if err != nil {
			return err
		}
		defer m.stop()
		mounters = append(mounters, m)
	}
	return use(mounters)
}

// withMount calls use with the volume as a file, behind a mounter process.
func (b *bench) withMount(ctx context.Context, v local.Volume, use func(file string, pid int) error) error {
	m, err := b.startMounter(ctx, v.Node, v.Socket)
	if err != nil {
		return err
	}
	defer m.stop()
	return m.withFile(ctx, v, func(file string) error { return use(file, m.pid()) })
}

// mount returns the path of the volume's disk.img, or of its block device.
func (m *mounterProcess) mount(ctx context.Context, v local.Volume, mode mounter.Mode) (string, error) {
	path := filepath.Join(m.dir, v.Name)
	err := m.client.Mount(ctx, mounter.Mount{Target: path, Socket: v.Socket, Export: v.Name, Mode: mode})
	if mode == mounter.File {
		path = filepath.Join(path, "disk.img")
	}
	return path, err
}

func (m *mounterProcess) unmount(ctx context.Context, v local.Volume) error {
	return m.client.Unmount(ctx, filepath.Join(m.dir, v.Name), v.Name)
}

func (m *mounterProcess) withFile(ctx context.Context, v local.Volume, use func(file string) error) error {
	file, err := m.mount(ctx, v, mounter.File)
	if err != nil {
		return err
	}
	return errors.Join(use(file), m.unmount(ctx, v))
}

// withDevice calls use with the volume as a block device. Loop devices belong to no namespace, so this one is held open
// and told to detach at its last close: it then goes even if the benchmark is killed.
func (m *mounterProcess) withDevice(ctx context.Context, v local.Volume, use func(device string) error) error {
	path, err := m.mount(ctx, v, mounter.Block)
	if err != nil {
		return err
	}
	device, err := os.Open(path)
	if err != nil {
		return errors.Join(err, m.unmount(ctx, v))
	}
	status, err := unix.IoctlLoopGetStatus64(int(device.Fd()))
	if err == nil {
		status.Flags |= unix.LO_FLAGS_AUTOCLEAR
		err = unix.IoctlLoopSetStatus64(int(device.Fd()), status)
	}
	if err == nil {
		err = use(path)
	}
	return errors.Join(err, device.Close(), m.unmount(ctx, v))
}
