package disk

import (
	"bytes"
	"errors"
	"io"
	"os"
	"syscall"
)

// osFile is a file of Dir. The calls that differ between systems are in osfile_linux.go and osfile_other.go.
type osFile struct{ *os.File }

func (f osFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (f osFile) Usage() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Sys().(*syscall.Stat_t).Blocks * SectorSize, nil
}

func (f osFile) writeAndSync(p []byte, off int64) error {
	if _, err := f.WriteAt(p, off); err != nil {
		return err
	}
	return f.Sync()
}

func (f osFile) Allocate(off, n int64) error {
	if n == 0 {
		return nil
	}
	if err := f.allocate(off, n); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	size, err := f.Size()
	if err != nil || size >= off+n {
		return err
	}
	return f.Truncate(off + n)
}

func (f osFile) PunchHole(off, n int64) error {
	if n == 0 {
		return nil
	}
	if err := f.punchHole(off, n); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return f.overwriteWithZeros(off, n)
}

// overwriteWithZeros stands in for a hole on a file system that cannot punch one. It leaves existing holes alone.
func (f osFile) overwriteWithZeros(off, n int64) error {
	const step = 64 << 10
	found, zeros := make([]byte, step), make([]byte, step)
	for end := off + n; off < end; off += step {
		got, err := f.ReadAt(found[:min(step, end-off)], off)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if got == 0 {
			break
		}
		if !bytes.Equal(found[:got], zeros[:got]) {
			if _, err := f.WriteAt(zeros[:got], off); err != nil {
				return err
			}
		}
	}
	return nil
}
