package mounter

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/base/wake"
)

// growthInterval is how often a mount that takes no calls asks whether its volume has grown.
const growthInterval = 200 * time.Millisecond

// grow passes the size of an export up its chain: to disk.img, to the loop devices, and to the file system. Each step can be
// repeated.
func (t *table) grow(ctx context.Context, r growRequest) error {
	return t.exportLocks.Do(ctx, r.Export, func() error {
		v := t.volume(r.Export)
		if v == nil {
			return ErrNotMounted
		}
		s := v.session.Load()
		if r.Size == 0 || s == nil { // in mode Socket the pod asks the agent
			return nil
		}
		if err := s.agent.Refresh(ctx); err != nil {
			return err
		}
		size := s.agent.Size()
		if size < r.Size {
			return fmt.Errorf("the agent serves %d bytes of volume %s, and not %d", size, r.Export, r.Size)
		}
		if err := s.announceSize(size); err != nil {
			return err
		}
		if v.first.Mode == File {
			return nil
		}
		for _, at := range t.targetsOf(v) {
			if err := t.growTarget(at.Mount, size); err != nil {
				return err
			}
		}
		return nil
	})
}

func (t *table) growTarget(m Mount, size int64) error {
	mounts, err := t.scaffoldOf(m.Target).mountsOn(m.Target)
	if err != nil || len(mounts) == 0 {
		return err
	}
	if m.Mode == Filesystem {
		return t.scaffoldOf(m.Export).growFilesystem(m, mounts[0].FSType, size)
	}
	return withoutFUSE(func() error {
		loop, err := unix.Open(m.Target, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("opening %s: %w", m.Target, err)
		}
		defer unix.Close(loop)
		return growLoop(loop, size)
	})
}

// growLoop has a loop device take the size of its file, which must be the given one or more.
func growLoop(loop int, size int64) error {
	if err := unix.IoctlSetInt(loop, unix.LOOP_SET_CAPACITY, 0); err != nil {
		return fmt.Errorf("growing the loop device: %w", err)
	}
	got, err := unix.Seek(loop, 0, io.SeekEnd)
	if err == nil && got < size-size%sectorSize {
		return fmt.Errorf("the loop device has grown to %d bytes, and not to %d", got, size)
	}
	return err
}

// announceSize tells the kernel the size of disk.img, by storing no bytes at its end. Dropping the cached attributes would not
// do: the kernel discards new ones that a write has overtaken, so a busy file could keep its old size.
func (s *session) announceSize(size int64) error {
	notice := struct {
		fuse.OutHeader
		fuse.NotifyStoreOut
	}{fuse.OutHeader{Status: notifyStore}, fuse.NotifyStoreOut{Nodeid: fileNode, Offset: uint64(size)}}
	notice.Length = uint32(binary.Size(notice))
	message, err := binary.Append(nil, binary.NativeEndian, notice)
	if err != nil {
		return err
	}
	return s.withDescriptor(func(kernel int) error {
		// ENOENT says that the kernel has forgotten the file, and will look it up.
		if _, err := unix.Write(kernel, message); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("telling the kernel the size of volume %s: %w", s.export, err)
		}
		return nil
	})
}

// followGrowth keeps disk.img as large as the volume until ctx ends. A failure only leaves that to the next round.
func (s *session) followGrowth(ctx context.Context) {
	for announced := int64(0); wake.Sleep(ctx, growthInterval); {
		_ = s.agent.Refresh(ctx)
		if size := s.agent.Size(); size != announced && s.announceSize(size) == nil {
			announced = size
		}
	}
}
