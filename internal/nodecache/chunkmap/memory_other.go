//go:build !linux

package chunkmap

import (
	"errors"
	"os"
)

func newSharedMemory(int) (*os.File, *mapping, error) { return nil, nil, errors.ErrUnsupported }

func (*mapping) release() {}
func (*mapping) unmap()   {}
