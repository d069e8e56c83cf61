package mounter

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path/filepath"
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
		if err := s.dropAttributes(); err != nil {
			return err
		}
		if v.first.Mode == File {
			return t.growTargets(v, size)
		}
		// The file under a loop device has no name, so it gets one for now.
		scaffold := t.scaffoldOf(r.Export)
		err := scaffold.raise()
		if err == nil {
			err = s.mountAgain(scaffold.folder(), t.fuseType(), Mount{Export: r.Export})
		}
		if err == nil {
			err = growFile(scaffold.folder(), size)
		}
		if err == nil {
			err = t.growTargets(v, size)
		}
		return errors.Join(err, scaffold.remove())
	})
}

func (t *table) growTargets(v *volume, size int64) error {
	for _, at := range t.targetsOf(v) {
		if err := t.growTarget(at.Mount, size); err != nil {
			return err
		}
	}
	return nil
}

func (t *table) growTarget(m Mount, size int64) error {
	mounts, err := t.scaffoldOf(m.Target).mountsOn(m.Target)
	if err != nil || len(mounts) == 0 {
		return err
	}
	switch {
	case m.Mode == Filesystem:
		return t.scaffoldOf(m.Export).growFilesystem(m, mounts[0].FSType, size)
	case m.Mode == File && m.ReadOnly:
		return nil
	case m.Mode == File:
		return growFile(m.Target, size)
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

// dropAttributes has the kernel ask for those of disk.img when it next needs them.
func (s *session) dropAttributes() error {
	notice := struct {
		fuse.OutHeader
		fuse.NotifyInvalInodeOut
	}{fuse.OutHeader{Status: notifyInvalidInode}, fuse.NotifyInvalInodeOut{Ino: fileNode, Off: -1}} // and no pages
	notice.OutHeader.Length = uint32(binary.Size(notice))
	message, err := binary.Append(nil, binary.NativeEndian, notice)
	if err != nil {
		return err
	}
	return s.withDescriptor(func(kernel int) error {
		// ENOENT says that the kernel has forgotten the file.
		if _, err := unix.Write(kernel, message); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("telling the kernel that volume %s has grown: %w", s.export, err)
		}
		return nil
	})
}

// growFile makes the kernel take the size that disk.img has. Where there are writers, dropAttributes is not enough: the kernel
// discards attributes that a write has overtaken, but never those that answer a truncation.
func growFile(folder string, size int64) error {
	return withoutFUSE(func() error {
		if err := unix.Truncate(filepath.Join(folder, fileName), size); err != nil {
			return fmt.Errorf("growing %s in %s: %w", fileName, folder, err)
		}
		return nil
	})
}

// followGrowth keeps disk.img in a folder as large as the volume until ctx ends. A failure only leaves that to the next round.
func (s *session) followGrowth(ctx context.Context, folder string) {
	for known := s.agent.Size(); wake.Sleep(ctx, growthInterval); {
		_ = s.agent.Refresh(ctx)
		size := s.agent.Size()
		if size == known || s.dropAttributes() != nil {
			continue
		}
		if mounted, _ := exportAt(folder); mounted == s.export && growFile(folder, size) == nil {
			known = size
		}
	}
}
