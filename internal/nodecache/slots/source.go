package slots

import (
	"errors"
	"io"
	"syscall"
)

// source is a file to read with system calls.
type source struct {
	io.ReaderAt
	raw syscall.RawConn // nil unless it is the system's
}

func newSource(file io.ReaderAt) source {
	s := source{ReaderAt: file}
	if conn, ok := file.(syscall.Conn); ok {
		s.raw, _ = conn.SyscallConn() // it fails only for a nil file
	}
	return s
}

// read fills p. A file that cannot tell whether it would wait is read in any case.
func (s source) read(p []byte, off int64, wait bool) error {
	if !wait && s.raw != nil {
		if err := s.readResident(p, off); !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	n, err := s.ReadAt(p, off)
	if n == len(p) {
		return nil
	}
	if errors.Is(err, io.EOF) {
		return ErrMismatch
	}
	return err
}
