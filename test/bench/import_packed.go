//go:build linux

package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"time"
)

// compressions are made with each program's default level, and xz at the level of the table import-xz.
var compressions = [][]string{{"gzip"}, {"xz", "-1"}, {"zstd"}, {"bzip2"}, {"lz4"}}

func (b *bench) partPath(suffix string) string { return filepath.Join(b.dir, "piece."+suffix) }

// compressPart writes 64 MiB of the Debian disk, plain and in each compression.
func (b *bench) compressPart(ctx context.Context) error {
	err := run(ctx, "dd", "if="+b.rawImage(), "of="+b.partPath("raw"), "bs=1M", "skip=160", "count=64")
	for _, c := range compressions {
		err = errors.Join(err, run(ctx, append([]string{"sh", "-c", `"$@" <"$0.raw" >"$0.$1"`, filepath.Join(b.dir, "piece")}, c...)...))
	}
	return err
}

// timeIntoNewPool returns the seconds that an import takes when the pool has none of its chunks.
func (b *bench) timeIntoNewPool(ctx context.Context, path string) (seconds float64, err error) {
	err = b.withNewPool(ctx, func(*agents) error {
		start := time.Now()
		_, _, err := b.importByCommand(ctx, debianImage, path)
		seconds = time.Since(start).Seconds()
		return err
	})
	return seconds, err
}

func (b *bench) timeCompressions(ctx context.Context, t *table) error {
	plain, err := b.timeIntoNewPool(ctx, b.partPath("raw"))
	if err != nil {
		return err
	}
	t.add("plain", "import seconds", plain)
	for _, c := range compressions {
		program := c[0]
		start := time.Now()
		if err := run(ctx, program, "--test", b.partPath(program)); err != nil {
			return err
		}
		unpacking := time.Since(start).Seconds()
		own, err := b.timeIntoNewPool(ctx, b.partPath(program))
		if err != nil {
			return err
		}
		t.add(program, "import seconds", own)
		t.add(program, "unpacker seconds", unpacking)
		t.add(program, "ratio", own/max(unpacking, plain))
	}
	return nil
}

// measureMemoryBySize imports a file, and one of ten times the size, in a form that streams and in two that do not.
func (b *bench) measureMemoryBySize(ctx context.Context, t *table) error {
	dense, disk, path := filepath.Join(b.dir, "dense.raw"), filepath.Join(b.dir, "sized.raw"), filepath.Join(b.dir, "sized.zip")
	// A qcow2 that is not compressed is the disk's data without its holes. Its header is left out.
	if err := run(ctx, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", b.rawImage(), dense); err != nil {
		return err
	}
	for _, size := range []int{50, 500} {
		if err := run(ctx, "dd", "if="+dense, "of="+disk, "bs=1M", "skip=1", "count="+strconv.Itoa(size)); err != nil {
			return err
		}
		for _, form := range []struct{ name, script string }{
			{"raw in tar.zst", `tar -C "${0%/*}" -c "${0##*/}" | zstd -1 >"$1"`},
			{"raw in zip", `zip -q -1 -j "$1" "$0"`},
			{"qcow2 in lz4", `qemu-img convert -f raw -O qcow2 "$0" "$0.qcow2" && lz4 -q --rm "$0.qcow2" "$1"`},
		} {
			if err := run(ctx, "sh", "-c", form.script, disk, path); err != nil {
				return err
			}
			err := b.withNewPool(ctx, func(a *agents) error {
				_, command, err := b.importByCommand(ctx, debianImage, path)
				agent, agentErr := procMiB(strconv.Itoa(a.pid())+"/status", "VmHWM")
				t.add(form.name, "command, "+strconv.Itoa(size), command)
				t.add(form.name, "agent, "+strconv.Itoa(size), agent)
				return errors.Join(err, agentErr)
			})
			if err := errors.Join(err, os.Remove(path)); err != nil {
				return err
			}
		}
	}
	return errors.Join(os.Remove(dense), os.Remove(disk))
}
