// Package volume is a copy-on-write disk on top of an image. A read takes each byte from the first of these that has it:
//
//	write cache ─ overlay ─ node cache ─ chunk store ─ peers
//	└─ the volume's own ─┘  └─ the image, shared by all ───┘
//
// read.go has the path of a read, and write.go that of a write.
package volume

import (
	"fmt"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/boot"
	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/pkg/image"
)

const sectorSize = 512

// Volume is a disk that takes reads and writes of any alignment. It is safe for concurrent use.
type Volume struct {
	description description
	fetcher     *fetch.Fetcher
	overlay     *overlay.Overlay
	admit       func(bytes int64) error
	boot        atomic.Pointer[boot.Boot] // nil after a restart
	manifest    atomic.Pointer[image.Manifest]
	writers     *semaphore.Weighted
	sharing     sharing
}

// Size returns the volume's size in bytes.
func (v *Volume) Size() int64 { return v.description.Size }

func (v *Volume) check(off, n int64) error {
	if off < 0 || n < 0 || n > v.Size()-off {
		return fmt.Errorf("%d bytes at offset %d lie outside the volume's %d: %w", n, off, v.Size(), syscall.EINVAL)
	}
	return nil
}

func floor(off int64) int64 { return off &^ (sectorSize - 1) }
func ceil(off int64) int64  { return floor(off + sectorSize - 1) }
