//go:build linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// workingSetBytes is three times the default memory cache.
const workingSetBytes = 3 << 30

// benchWorkingSet reads at random from more data than an agent may keep on its heap.
func benchWorkingSet(ctx context.Context, b *bench) error {
	const name = "large"
	image := filepath.Join(b.dir, name+".raw")
	progress("working-set, making and importing the image")
	if err := writeWorkingSet(image, b.rawImage(), workingSetBytes); err != nil {
		return err
	}
	return b.withAgents(ctx, 1, nil, func(a *agents) error {
		if err := a.importImage(ctx, name, image); err != nil {
			return err
		}
		v, err := a.readyVolume(ctx, name, name)
		if err != nil {
			return err
		}
		return b.withQEMUNBD(ctx, image, func(qemu target) error {
			return b.withMount(ctx, v, func(file string, mounterPID int) error {
				mounted := fileTarget("mounter", file, a.pid(), mounterPID)
				if err := b.readOnce(ctx, workingSetBytes, qemu, mounted); err != nil {
					return err
				}
				t := b.table("working-set", fmt.Sprintf("Reads of %d GiB that the node has read once", workingSetBytes>>30))
				// A job reads a fraction of the blocks, so each must choose others.
				return b.compare(ctx, t, jobs, []target{qemu, nbdTarget("NBD", v.URI, a.pid()), mounted},
					fmt.Sprint("--size=", workingSetBytes), "--randrepeat=0")
			})
		})
	})
}

// writeWorkingSet writes an image with size bytes from jobOffset on. They are the blocks of the source that are not
// zeros, over and over, so they compress as its data does. Each begins with its own offset, so no two are alike.
func writeWorkingSet(path, source string, size int64) (err error) {
	in, err := os.Open(source)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := os.Create(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, out.Close()) }()

	const blockSize = 4096
	block, zeros := make([]byte, blockSize), make([]byte, blockSize)
	reader, writer := bufio.NewReaderSize(in, mib), bufio.NewWriterSize(io.NewOffsetWriter(out, jobOffset), mib)
	for written := int64(0); written < size; {
		_, err := io.ReadFull(reader, block)
		switch {
		case err == nil && bytes.Equal(block, zeros):
		case err == nil:
			binary.LittleEndian.PutUint64(block, uint64(jobOffset+written))
			_, err = writer.Write(block)
			written += blockSize
		case errors.Is(err, io.EOF) && written > 0:
			_, err = in.Seek(0, io.SeekStart)
		}
		if err != nil {
			return fmt.Errorf("making an image from the data of %s: %w", source, err)
		}
	}
	return errors.Join(writer.Flush(), out.Sync())
}
