package source

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// OpenFile opens a regular file. It refuses whatever can be told without reading the image's data.
func OpenFile(ctx context.Context, path string, o Options) (*Source, error) {
	sum, err := parseChecksum(o.Checksum)
	if err != nil {
		return nil, err
	}
	s := &Source{name: path, progress: o.Progress}
	if strings.Contains(path, "://") {
		s.name = redact(path)
	}
	if err := s.openFile(ctx, path, sum); err != nil {
		_ = s.Close()
		return nil, blame(ctx, s.name, err)
	}
	return s, nil
}

func (s *Source) openFile(ctx context.Context, path string, sum *checksum) error {
	// Without O_NONBLOCK, opening a named pipe waits for a writer.
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return openFault(err)
	}
	local := &localFile{file: file}
	s.origin = local
	if local.opened, err = file.Stat(); err != nil {
		return err
	}
	switch {
	case local.opened.IsDir():
		return fault(SourceNotFound, "it is a directory, not a file")
	case !local.opened.Mode().IsRegular():
		return fault(SourceNotFound, "it is a device or a pipe, not a regular file")
	}
	s.length = local.opened.Size()

	head := make([]byte, min(s.length, headSize))
	if _, err := file.ReadAt(head, 0); err != nil {
		return err
	}
	header, err := identify(head)
	if err != nil {
		return err
	}
	if header != nil {
		s.size.Store(header.size)
		s.disk, err = openQcow2(ctx, file, s.length, header, sum)
		return err
	}
	s.size.Store(s.length)
	s.disk, err = openRawFile(file, s.length, head, sum)
	return err
}

func openFault(err error) error {
	cause := errors.Unwrap(err) // without the path
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENOTDIR), errors.Is(err, unix.ENAMETOOLONG):
		return fault(SourceNotFound, "%w", cause)
	case errors.Is(err, fs.ErrPermission):
		return fault(SourceDenied, "%w", cause)
	}
	return cause
}

// localFile is the origin for a file, the user's or a download.
type localFile struct {
	file   *os.File
	opened fs.FileInfo // nil for a download, which nobody else can reach
}

func (f *localFile) interrupt() {}

func (f *localFile) verify() ([]string, error) {
	if f.opened == nil {
		return nil, nil
	}
	now, err := f.file.Stat()
	if err != nil {
		return nil, err
	}
	if now.Size() != f.opened.Size() || !now.ModTime().Equal(f.opened.ModTime()) {
		return nil, fault(SourceChanged, "it was written while it was being read")
	}
	return nil, nil
}

func (f *localFile) close() error { return f.file.Close() }
