// Package volume is a copy-on-write disk on top of an image. A read takes each byte from the first of these that has it:
//
//	write cache ─ overlay ─ node cache ─ chunk store ─ peers
//	└─ the volume's own ─┘  └─ the image, shared by all ───┘
//
// read.go has the path of a read, and write.go that of a write. If the volume's home is another node, forward.go stands
// in for the write cache and the overlay. move_send.go has the steps of a move, and cut.go those of a snapshot.
package volume

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/boot"
	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/mirror"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/pkg/image"
)

const sectorSize = 512

// Volume is a disk that takes reads and writes of any alignment. It is safe for concurrent use.
type Volume struct {
	id       string
	config   *Config
	fetcher  *fetch.Fetcher
	state    atomic.Pointer[state]
	boot     atomic.Pointer[boot.Boot] // nil after a restart
	manifest atomic.Pointer[image.Manifest]
	sharing  sharing

	// Whoever needs several of these takes them in this order.
	attaching *semaphore.Weighted // admits one node's attachment at a time
	commits   *semaphore.Weighted // a commit takes one unit, and deleting the volume takes all
	saving    *semaphore.Weighted // admits one change of state at a time
	writers   *semaphore.Weighted // a write of whole sectors takes one unit, and whatever needs them to stand still takes all

	changes     atomic.Pointer[mirror.Changes] // nil unless a merge or a move is copying
	failedMerge atomic.Pointer[failedMerge]    // nil unless the last merge failed
	sessions    sessions                       // of the nodes that forward to this one
	forwarder   forwarder
	move        moveStatus
	incoming    atomic.Pointer[incoming] // nil unless a copy is on its way here; it changes under saving

	// The volume's background work lasts until it is closed.
	life       context.Context
	end        context.CancelFunc
	background sync.WaitGroup
	starting   sync.Mutex // orders the start of that work with its end
	started    bool
	wake       wake.Signal
}

// Size returns the volume's size in bytes. It can only grow.
func (v *Volume) Size() int64 { return v.state.Load().Size }

func (v *Volume) check(off, n int64) error {
	if size := v.Size(); off < 0 || n < 0 || n > size-off {
		return fmt.Errorf("%d bytes at offset %d lie outside the volume's %d: %w", n, off, size, syscall.EINVAL)
	}
	return nil
}

func floor(off int64) int64 { return off &^ (sectorSize - 1) }
func ceil(off int64) int64  { return floor(off + sectorSize - 1) }

// with runs work while it holds some of a semaphore.
func with(ctx context.Context, s *semaphore.Weighted, weight int64, work func() error) error {
	if err := s.Acquire(ctx, weight); err != nil {
		return err
	}
	defer s.Release(weight)
	return work()
}
