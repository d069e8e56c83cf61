package catalog

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// uploadFile is what an upload sends. It is read more than once: for its checksum, and for each importer.
type uploadFile struct {
	file *os.File
	size int64
}

// openUpload opens a regular file or a block device where it is. It copies a pipe or standard input to a temporary file.
func openUpload(ctx context.Context, path string, options ImportOptions) (*uploadFile, error) {
	file, err := openSeekable(ctx, path, options)
	if err != nil {
		return nil, err
	}
	size, err := file.Seek(0, io.SeekEnd) // Stat gives no size for a block device
	if err == nil && size == 0 {
		err = fmt.Errorf("%s is empty", displayPath(path))
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &uploadFile{file, size}, nil
}

func displayPath(path string) string {
	if path == StandardInput {
		return "standard input"
	}
	return path
}

func openSeekable(ctx context.Context, path string, options ImportOptions) (*os.File, error) {
	if path == StandardInput {
		return spool(ctx, path, func() (io.ReadCloser, error) { return io.NopCloser(options.Stdin), nil })
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	switch info.Mode().Type() {
	case 0, fs.ModeDevice:
		return os.Open(path)
	case fs.ModeNamedPipe:
		return spool(ctx, path, func() (io.ReadCloser, error) { return os.Open(path) })
	}
	return nil, fmt.Errorf("%s is not a regular file, a block device or a pipe", path)
}

// spool copies a pipe to a file without a name. Neither opening nor reading a pipe can be interrupted, so both may
// outlast ctx.
func spool(ctx context.Context, path string, open func() (io.ReadCloser, error)) (*os.File, error) {
	file, err := os.CreateTemp("", "paceline-upload-")
	if err != nil {
		return nil, fmt.Errorf("an upload from a pipe needs room in $TMPDIR: %w", err)
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	copied := make(chan error, 1)
	go func() {
		pipe, err := open()
		if err == nil {
			defer pipe.Close()
			_, err = io.Copy(file, pipe)
		}
		copied <- err
	}()
	select {
	case err = <-copied:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("copying %s to %s: %w", displayPath(path), os.TempDir(), err), file.Close())
	}
	return file, nil
}

func (u *uploadFile) close() { _ = u.file.Close() } // it was only read

// checksum hashes the file. With that the importer takes this file alone, whole and unchanged, whoever sends it.
func (u *uploadFile) checksum(ctx context.Context, progress func(done, total int64)) (string, error) {
	sum := sha256.New()
	_, err := io.Copy(sum, u.reader(ctx, progress))
	return fmt.Sprintf("sha256:%x", sum.Sum(nil)), err
}

// reader reads the file from its start, until ctx ends. progress may be nil.
func (u *uploadFile) reader(ctx context.Context, progress func(done, total int64)) io.Reader {
	return io.TeeReader(io.NewSectionReader(u.file, 0, u.size), &meter{ctx: ctx, total: u.size, progress: progress})
}

type meter struct {
	ctx         context.Context
	done, total int64
	progress    func(done, total int64)
}

func (m *meter) Write(p []byte) (int, error) {
	m.done += int64(len(p))
	if m.progress != nil {
		m.progress(m.done, m.total)
	}
	return len(p), m.ctx.Err()
}
