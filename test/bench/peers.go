//go:build linux

package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"time"
)

const (
	copyFirst         = "copy-first"
	centralLazy       = "central-lazy"
	centralCompressed = "central-lazy, compressed"
)

// overlays is a peer as a contender: on each node, qemu-nbd serves a qcow2 overlay on a base image.
type overlays struct {
	bench *bench
	name  string
	dir   string
	nodes network
	disks cgroups
	// base makes the image reachable from a node, and returns QEMU's name for it. file is free for a copy.
	base   func(ctx context.Context, node host, file string) (string, error)
	format string // of the base
	size   int64
	// copyOnRead keeps in the overlay what was read from the base.
	copyOnRead bool

	servers []*server
}

// withPeers starts the servers of the central host, and calls use with the contenders that depend on them.
func (b *bench) withPeers(ctx context.Context, nodes network, central host, disks cgroups, use func([]*overlays) error) error {
	image, err := os.Stat(b.rawImage())
	if err != nil {
		return err
	}
	listener, err := central.Listen()
	if err != nil {
		return err
	}
	web := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.FileServer(http.Dir(b.debian))}
	go func() { _ = web.Serve(listener) }() // if it fails, so does every download
	defer web.Close()
	download := func(ctx context.Context, node host, file string) (string, error) {
		url := fmt.Sprintf("http://%s/%s", listener.Addr(), filepath.Base(b.compressedImage()))
		return file, runIn(ctx, disks[node], node.Command("curl", "--disable", "--silent", "--show-error", "--fail", "--noproxy", "*", "--output", file, url)...)
	}

	const port = "10809"
	address := net.JoinHostPort(central.IP(), port)
	nbdkit, err := serveIn(disks[central], central.Command("env", keepBuffers, "nbdkit", "--foreground", "--readonly", "--ipaddr", central.IP(), "--port", port, "file", "dir="+b.debian)...)
	if err != nil {
		return err
	}
	defer nbdkit.stop()
	err = nbdkit.await(ctx, func() error {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	if err != nil {
		return err
	}
	export := func(path string) func(context.Context, host, string) (string, error) {
		return func(context.Context, host, string) (string, error) {
			return "nbd://" + address + "/" + filepath.Base(path), nil
		}
	}

	peers := []*overlays{
		{name: copyFirst, base: download, format: "qcow2"},
		{name: centralLazy, base: export(b.rawImage()), format: "raw"},
		// A read of a compressed base fetches a whole cluster, which copy-on-read keeps. On a raw base it only adds bytes.
		{name: centralCompressed, base: export(b.compressedImage()), format: "qcow2", copyOnRead: true},
	}
	for _, peer := range peers {
		peer.bench, peer.dir, peer.nodes, peer.size = b, filepath.Join(b.dir, "overlays"), nodes, image.Size()
		peer.disks = disks
	}
	return use(peers)
}

func (o *overlays) prepare(context.Context) error {
	o.servers = make([]*server, len(o.nodes))
	return os.Mkdir(o.dir, 0o700)
}

func (o *overlays) attach(ctx context.Context, instance int) (guestDisk, error) {
	node := o.nodes[instance]
	stem := filepath.Join(o.dir, node.Name())
	base, err := o.base(ctx, node, stem+".base")
	if err != nil {
		return nil, err
	}
	if err := runIn(ctx, o.disks[node], overlayCommand(stem+".qcow2", base, o.format, o.size)...); err != nil {
		return nil, err
	}
	o.servers[instance], err = serveIn(o.disks[node], node.Command(o.bench.qemuNBD(stem+".qcow2", stem+".sock", o.copyOnRead)...)...)
	if err != nil {
		return nil, err
	}
	return o.servers[instance].dial(ctx, stem+".sock")
}

func (*overlays) ready(context.Context, int) error { return nil }

func (o *overlays) finish(context.Context) error {
	for _, s := range o.servers {
		if s != nil {
			s.stop()
		}
	}
	return os.RemoveAll(o.dir)
}

func createOverlay(ctx context.Context, path, base, format string, size int64) error {
	return run(ctx, overlayCommand(path, base, format, size)...)
}

// overlayCommand does not open the base. Subclusters spare a small write from reading the base around it, and lazy
// reference counts spare a flush some of its metadata.
func overlayCommand(path, base, format string, size int64) []string {
	return []string{
		"qemu-img", "create", "-f", "qcow2", "-o", "extended_l2=on,lazy_refcounts=on",
		"-u", "-b", base, "-F", format, path, strconv.FormatInt(size, 10),
	}
}

// keepBuffers stops the C library from returning each large buffer to the kernel and faulting it in again, which in a
// virtual machine can cost qemu-nbd most of its speed.
const keepBuffers = "GLIBC_TUNABLES=glibc.malloc.mmap_threshold=33554432:glibc.malloc.trim_threshold=268435456"

// qemuNBD returns the command that serves an overlay, through the page cache and honouring flushes.
func (b *bench) qemuNBD(overlay, socket string, copyOnRead bool) []string {
	options := "driver=qcow2,file.filename=" + overlay
	if copyOnRead {
		options = "driver=copy-on-read,file.driver=qcow2,file.file.filename=" + overlay
	}
	return []string{"env", keepBuffers, "qemu-nbd", "--persistent", "--cache=writeback", "--aio=" + b.aio, "--socket", socket, "--image-opts", options}
}

// fastestAIO returns io_uring if QEMU can use it here. It saves a hand-off to a thread for each read.
func fastestAIO(ctx context.Context, image string) string {
	if run(ctx, "qemu-img", "bench", "-i", "io_uring", "-c", "1", "-f", "raw", image) == nil {
		return "io_uring"
	}
	return "threads"
}
