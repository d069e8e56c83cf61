//go:build linux

// Package directfile uses a volume's disk.img as QEMU does with cache=none.
package directfile

import (
	"context"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// File is open with O_DIRECT. Its calls cannot be interrupted, and ignore their contexts.
type File struct {
	file *os.File
	size int64
}

// Open opens a file or a block device for reading and writing.
func Open(path string) (*File, error) {
	// os.OpenFile would add the file to the runtime's poller, which costs a FUSE server a request.
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	file := os.NewFile(uintptr(fd), path)
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &File{file: file, size: size}, nil
}

// Size is in bytes.
func (f *File) Size() int64 { return f.size }

// ReadAt fills p.
func (f *File) ReadAt(_ context.Context, p []byte, off int64) error {
	_, err := f.file.ReadAt(p, off)
	return err
}

// WriteAt writes all of p.
func (f *File) WriteAt(_ context.Context, p []byte, off int64) error {
	_, err := f.file.WriteAt(p, off)
	return err
}

// Zero punches a hole.
func (f *File) Zero(_ context.Context, off, n int64) error {
	return os.NewSyscallError("fallocate", unix.Fallocate(int(f.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n))
}

// Flush makes what was written durable.
func (f *File) Flush(context.Context) error {
	return os.NewSyscallError("fdatasync", unix.Fdatasync(int(f.file.Fd())))
}

// Close closes the file.
func (f *File) Close() error { return f.file.Close() }
