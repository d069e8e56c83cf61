//go:build linux

package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// compareWithRelease has the released program and the one under test each store the Debian qcow2.
func (b *bench) compareWithRelease(ctx context.Context) error {
	released := filepath.Join(filepath.Dir(b.paceline), "released", "paceline")
	if _, err := os.Stat(released); err != nil {
		progress("the stored size is not compared with the release's: `make bin/released/paceline` builds that")
		return nil //nolint:nilerr // the other tables need no release
	}
	before, err := b.storedBy(ctx, released)
	if err != nil {
		return err
	}
	now, err := b.storedBy(ctx, b.paceline)
	if err != nil {
		return err
	}
	t := b.table("import-stored", "Stored size of the Debian qcow2, beside the release's")
	t.add("release", "stored MiB", before/mib)
	t.add("Paceline", "stored MiB", now/mib)
	t.add("Paceline", "percent more", 100*(now/before-1))
	return nil
}

// storedBy returns the bytes that a program stores for the Debian qcow2, in a pool that it runs itself.
func (b *bench) storedBy(ctx context.Context, program string) (_ float64, err error) {
	dir := filepath.Join(b.dir, "pool")
	pool := exec.CommandContext(ctx, program, "local", "up", "--dir", dir, "--nodes", "1")
	output, err := pool.StdoutPipe()
	if err != nil {
		return 0, err
	}
	if err := pool.Start(); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, pool.Process.Signal(os.Interrupt), pool.Wait(), os.RemoveAll(dir)) }()
	if _, err := bufio.NewReader(output).ReadString('\n'); err != nil {
		return 0, fmt.Errorf("the pool of %s did not become ready: %w", program, err)
	}
	other := bench{paceline: program, dir: b.dir}
	img, _, err := other.importByCommand(ctx, debianImage, b.compressedImage())
	return float64(img.StoredBytes), err
}
