package mounter

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/nodecache/chunkmap"
)

const (
	fuseType = "fuse.paceline"
	fileName = "disk.img"

	folderNode = fuse.FUSE_ROOT_ID
	fileNode   = folderNode + 1

	blockSize = 4096
	// nameTime is how long the kernel may keep names, which never change.
	nameTime = 24 * time.Hour
	// attrTime is how long it may keep attributes. It drops the times when it sends a write, and a stat before the
	// write is answered would bring the old ones back.
	attrTime = time.Second
)

// folder is a FUSE file system with one file, a volume. This file has its names and attributes, file.go its data.
// Locks, QEMU's OFD locks among them, are left to the kernel, which sees every user of the file.
type folder struct {
	fuse.RawFileSystem
	device nbd.Device
	hits   *chunkmap.Client
	log    *slog.Logger
	// firstSize is what the volume had when this mounter began to serve it.
	firstSize int64
	// failures limits the log, since a guest repeats a failed request at once.
	failures rate.Sometimes
	// directOpenFlags are added to an open with O_DIRECT.
	directOpenFlags uint32
	writtenDirectly atomic.Bool

	mu    sync.Mutex
	attrs map[uint64]fuse.Attr
}

func newFolder(device nbd.Device, hits *chunkmap.Client, log *slog.Logger) *folder {
	now := time.Now()
	dir := fuse.Attr{Ino: folderNode, Mode: unix.S_IFDIR | 0o755, Nlink: 2, Blksize: blockSize}
	file := fuse.Attr{Ino: fileNode, Mode: unix.S_IFREG | 0o666, Nlink: 1, Blksize: blockSize}
	dir.SetTimes(&now, &now, &now)
	file.SetTimes(&now, &now, &now)
	return &folder{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		device:        device,
		hits:          hits,
		log:           log,
		firstSize:     device.Size(),
		failures:      rate.Sometimes{First: 10, Interval: time.Second},
		attrs:         map[uint64]fuse.Attr{folderNode: dir, fileNode: file},
	}
}

// initialise decides how O_DIRECT is served. The kernel lets synchronous direct writes to one file overlap only under
// FOPEN_DIRECT_IO, and keeps that coherent with the page cache only in versions that can also mmap such a file.
func (f *folder) initialise(kernel *fuse.InitIn) {
	if kernel.Flags64()&fuse.CAP_DIRECT_IO_ALLOW_MMAP != 0 {
		f.directOpenFlags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES
	}
}

func (f *folder) attr(node uint64) fuse.Attr {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.sized(f.attrs[node])
}

// sized gives the file's attributes the size that the volume now has.
func (f *folder) sized(attr fuse.Attr) fuse.Attr {
	if attr.Ino == fileNode {
		attr.Size = uint64(f.device.Size())
		attr.Blocks = attr.Size / sectorSize
	}
	return attr
}

// modified moves the file's times.
func (f *folder) modified() {
	f.mu.Lock()
	defer f.mu.Unlock()
	now, attr := time.Now(), f.attrs[fileNode]
	attr.SetTimes(nil, &now, &now)
	f.attrs[fileNode] = attr
}

func (f *folder) Lookup(_ <-chan struct{}, _ *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if name != fileName {
		return fuse.ENOENT
	}
	out.NodeId, out.Attr = fileNode, f.attr(fileNode)
	out.SetEntryTimeout(nameTime)
	out.SetAttrTimeout(attrTime)
	return fuse.OK
}

func (f *folder) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Attr = f.attr(in.NodeId)
	out.SetTimeout(attrTime)
	return fuse.OK
}

// SetAttr refuses a change of size, and keeps a new owner, mode or modification time for the life of the mount.
func (f *folder) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	f.mu.Lock()
	defer f.mu.Unlock()
	attr := f.sized(f.attrs[in.NodeId])
	if size, ok := in.GetSize(); ok && size != attr.Size && !f.learnsOfGrowth(size, attr.Size) {
		return fuse.EPERM
	}
	if mode, ok := in.GetMode(); ok {
		attr.Mode = attr.Mode&unix.S_IFMT | mode&0o777
	}
	if uid, ok := in.GetUID(); ok {
		attr.Uid = uid
	}
	if gid, ok := in.GetGID(); ok {
		attr.Gid = gid
	}
	if modified, ok := in.GetMTime(); ok {
		attr.SetTimes(nil, &modified, nil)
	}
	f.attrs[in.NodeId], out.Attr = attr, attr
	out.SetTimeout(attrTime)
	return fuse.OK
}

// learnsOfGrowth reports whether a truncation to asked is how a QEMU takes up the volume's growth to size. KubeVirt has it ask
// for the claim's size less an allowance for a file system, 5.5% by default. QEMU measures the file if that succeeds, so it
// does, and changes nothing.
func (f *folder) learnsOfGrowth(asked, size uint64) bool {
	return size > uint64(f.firstSize) && asked < size && asked > size/2
}

// StatFs describes a file system that the file fills exactly, so that nothing tries to grow it into free space.
func (f *folder) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	blocks := uint64(f.device.Size()+blockSize-1) / blockSize
	*out = fuse.StatfsOut{Blocks: blocks, Files: 2, Bsize: blockSize, Frsize: blockSize, NameLen: unix.NAME_MAX}
	return fuse.OK
}

func (f *folder) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.OK }

func (f *folder) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	entries := []fuse.DirEntry{
		{Name: ".", Ino: folderNode, Mode: unix.S_IFDIR},
		{Name: "..", Ino: folderNode, Mode: unix.S_IFDIR},
		{Name: fileName, Ino: fileNode, Mode: unix.S_IFREG},
	}
	for _, entry := range entries[min(in.Offset, uint64(len(entries))):] {
		if !out.AddDirEntry(entry) {
			break
		}
	}
	return fuse.OK
}

// The folder's entries are fixed.

func (f *folder) Create(<-chan struct{}, *fuse.CreateIn, string, *fuse.CreateOut) fuse.Status {
	return fuse.EPERM
}

func (f *folder) Mkdir(<-chan struct{}, *fuse.MkdirIn, string, *fuse.EntryOut) fuse.Status {
	return fuse.EPERM
}

func (f *folder) Rename(<-chan struct{}, *fuse.RenameIn, string, string) fuse.Status {
	return fuse.EPERM
}

func (f *folder) Unlink(<-chan struct{}, *fuse.InHeader, string) fuse.Status { return fuse.EPERM }
