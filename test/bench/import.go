//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/kube/catalog"
)

const (
	sparseSize   = 100 << 30
	sparsePieces = 100 // of 4 MiB, evenly spread
)

// benchImport measures `paceline image import` into a new pool of one node.
func benchImport(ctx context.Context, b *bench) error {
	speed := b.table("import", "Importing the Debian qcow2 into one node, beside qemu-img convert to raw and sync")
	memory := b.table("import-memory", "Peak resident memory while a sparse image of 100 GiB is imported, in MiB")
	growth := b.table("import-growth", "Growth of the chunk store for a version with 1% of its data changed, in percent")
	unpacking := b.table("import-xz", "Importing 64 MiB of the Debian disk from xz, beside the xz program unpacking it")
	packed := filepath.Join(b.dir, "part.xz")
	if err := run(ctx, "sh", "-c", `dd if="$0" bs=1M skip=160 count=64 status=none | xz -1 >"$1"`, b.rawImage(), packed); err != nil {
		return err
	}
	compressed := b.table("import-compressed", "Importing 64 MiB of the Debian disk from each compression, beside the longer of "+
		"its unpacker and the plain import")
	if err := b.compressPart(ctx); err != nil {
		return err
	}
	if err := b.compareWithRelease(ctx); err != nil {
		return err
	}
	for n := range b.runs {
		progress("import, run %d", n+1)
		err := b.withNewPool(ctx, func(*agents) error {
			if err := b.timeImport(ctx, speed); err != nil || n > 0 {
				return err
			}
			return b.measureGrowth(ctx, growth) // which is the same in every run
		})
		if err == nil {
			err = b.withNewPool(ctx, func(*agents) error {
				return b.race(ctx, unpacking, packed, "xz", []string{"xz", "--test", packed})
			})
		}
		if err == nil {
			err = b.timeCompressions(ctx, compressed)
		}
		if err != nil {
			return err
		}
	}
	if err := b.withNewPool(ctx, func(a *agents) error { return b.measureImportMemory(ctx, a, memory) }); err != nil {
		return err
	}
	return b.measureMemoryBySize(ctx, b.table("import-memory-size", "Peak resident memory for 50 MiB and 500 MiB of the Debian disk's data, in MiB"))
}

func (b *bench) withNewPool(ctx context.Context, use func(*agents) error) error {
	return errors.Join(b.withAgents(ctx, 1, nil, use), os.RemoveAll(filepath.Join(b.dir, "pool")))
}

// importByCommand returns the image, and the command's peak resident memory in MiB.
func (b *bench) importByCommand(ctx context.Context, name, path string) (img catalog.Image, peak float64, err error) {
	command := exec.CommandContext(ctx, b.paceline, "--local", filepath.Join(b.dir, "pool"), "image", "import", "-o", "json", name, path)
	output, err := command.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("importing %s: %s", path, exit.Stderr)
	}
	if err != nil {
		return img, 0, err
	}
	if usage, ok := command.ProcessState.SysUsage().(*syscall.Rusage); ok {
		peak = float64(usage.Maxrss) / 1024
	}
	err = json.Unmarshal(output, &img)
	return img, peak, err
}

// timeImport has both sides read the source from the page cache, and end with their output durable.
func (b *bench) timeImport(ctx context.Context, t *table) error {
	raw := filepath.Join(b.dir, "converted.raw")
	if err := run(ctx, "cksum", b.compressedImage()); err != nil {
		return err
	}
	convert := []string{"qemu-img", "convert", "-f", "qcow2", "-O", "raw", b.compressedImage(), raw}
	return errors.Join(b.race(ctx, t, b.compressedImage(), "qemu-img", convert, []string{"sync", raw}), os.Remove(raw))
}

// race times a peer's commands, and then the import of a file.
func (b *bench) race(ctx context.Context, t *table, path, peer string, commands ...[]string) error {
	start := time.Now()
	for _, command := range commands {
		if err := run(ctx, command...); err != nil {
			return err
		}
	}
	theirs := time.Since(start).Seconds()

	start = time.Now()
	img, _, err := b.importByCommand(ctx, debianImage, path)
	if err != nil {
		return err
	}
	own := time.Since(start).Seconds()
	t.add(peer, "seconds", theirs)
	t.add("Paceline", "seconds", own)
	t.add("Paceline", "ratio", own/theirs)
	t.add("Paceline", "stored MiB", float64(img.StoredBytes)/mib)
	return nil
}

// measureGrowth changes a hundredth of the disk's data, in runs of several lengths at random places. A change costs a
// whole chunk, so the length matters. So does the new content: inverted bytes compress as the disk does, and noise not
// at all.
func (b *bench) measureGrowth(ctx context.Context, t *table) error {
	data, err := dataBlocks(b.rawImage())
	if err != nil {
		return err
	}
	first, err := b.chunkBytes()
	if err != nil {
		return err
	}
	path, before, changed := filepath.Join(b.dir, "changed.raw"), first, len(data)/100*dataBlock
	for i, length := range []int{changed, mib, 64 << 10} {
		random := rand.NewChaCha8([32]byte{byte(i)})
		var places []int64
		for range changed / length {
			places = append(places, data[rand.New(random).IntN(len(data)-length/dataBlock)])
		}
		for _, c := range []struct {
			name   string
			change func([]byte)
		}{{"inverted", invert}, {"noise", noise(random)}} {
			if err := errors.Join(run(ctx, "cp", "--sparse=always", b.rawImage(), path), rewrite(path, length, places, c.change)); err != nil {
				return err
			}
			_, _, err := b.importByCommand(ctx, c.name+strconv.Itoa(i), path)
			after, sizeErr := b.chunkBytes()
			if err := errors.Join(err, sizeErr, os.Remove(path)); err != nil {
				return err
			}
			t.add(fmt.Sprintf("%d x %d KiB", len(places), length>>10), c.name, 100*float64(after-before)/float64(first))
			before = after
		}
	}
	return nil
}

const dataBlock = 4096

// dataBlocks returns the offsets of the blocks of a file that are not in holes.
func dataBlocks(path string) (offsets []int64, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	for end := int64(0); ; {
		start, err := file.Seek(end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return offsets, nil
		}
		if err == nil {
			end, err = file.Seek(start, unix.SEEK_HOLE)
		}
		if err != nil {
			return nil, err
		}
		for ; start < end; start += dataBlock {
			offsets = append(offsets, start)
		}
	}
}

func invert(p []byte) {
	for i := range p {
		p[i] = ^p[i]
	}
}

func noise(random *rand.ChaCha8) func([]byte) {
	return func(p []byte) { _, _ = random.Read(p) } // it never fails
}

// rewrite changes a run of that length at each place in a file.
func rewrite(path string, length int, places []int64, change func([]byte)) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	p := make([]byte, length)
	for _, at := range places {
		if _, err = file.ReadAt(p, at); err == nil {
			change(p)
			_, err = file.WriteAt(p, at)
		}
		if err != nil {
			break
		}
	}
	return errors.Join(err, file.Close())
}

// chunkBytes returns the space that the node's chunk data takes.
func (b *bench) chunkBytes() (sum int64, err error) {
	err = filepath.WalkDir(filepath.Join(b.dir, "pool", "node-0", "chunks"), func(path string, _ fs.DirEntry, err error) error {
		var info unix.Stat_t
		if err == nil {
			err = unix.Stat(path, &info)
		}
		sum += info.Blocks * 512
		return err
	})
	return sum, err
}

func (b *bench) measureImportMemory(ctx context.Context, a *agents, t *table) error {
	raw, qcow2 := filepath.Join(b.dir, "sparse.raw"), filepath.Join(b.dir, "sparse.qcow2")
	var places []int64
	for piece := range int64(sparsePieces) {
		places = append(places, piece*(sparseSize/sparsePieces))
	}
	for i, path := range []string{raw, qcow2} {
		// Each has noise of its own, so that the node stores both.
		err := errors.Join(os.WriteFile(raw, nil, 0o600), os.Truncate(raw, sparseSize),
			rewrite(raw, 4*mib, places, noise(rand.NewChaCha8([32]byte{byte(i)}))))
		if err == nil && path == qcow2 {
			err = run(ctx, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, qcow2)
		}
		if err != nil {
			return err
		}
		format := filepath.Ext(path)[1:]
		img, command, err := b.importByCommand(ctx, format, path)
		if err == nil && img.VirtualBytes != sparseSize {
			err = fmt.Errorf("the image has %d bytes", img.VirtualBytes)
		}
		agent, agentErr := procMiB(strconv.Itoa(a.pid())+"/status", "VmHWM")
		if err := errors.Join(err, agentErr); err != nil {
			return err
		}
		t.add(format, "command", command)
		t.add(format, "agent", agent)
		t.add(format, "sum", command+agent)
	}
	return nil
}
