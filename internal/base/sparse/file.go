// Package sparse writes sparse raw files, and carries one through a stream without its holes.
package sparse

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// holeSize is the block of most file systems, and so the least run of zeros that is worth leaving out.
const holeSize = 4096

// Create has fill write a new file, which appears at path, or replaces what is there, only once it is whole.
func Create(path string, fill func(*os.File) error) (err error) {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".paceline-export-*")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, os.Remove(file.Name()))
		}
	}()

	if err = fill(file); err == nil {
		err = file.Sync()
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

// WriteAt writes all of p but its blocks of zeros.
func WriteAt(file *os.File, p []byte, off int64) error {
	var zeros [holeSize]byte
	for start, at := 0, 0; start < len(p); at += holeSize {
		block := p[min(at, len(p)):min(at+holeSize, len(p))]
		if !bytes.Equal(block, zeros[:len(block)]) {
			continue
		}
		if _, err := file.WriteAt(p[start:min(at, len(p))], off+int64(start)); err != nil {
			return err
		}
		start = at + holeSize
	}
	return nil
}
