// Package disk is the one way to a node's local disk.
//
// Storage code is written against [FS], which says exactly what is durable and when. [Dir] is the real file system.
// [Memory] keeps files in memory and can cut the power, losing whatever was not synced. [Disk] wraps either with a
// [Model] of a drive: it supplies the track size to the write cache, accounts for the drive's busy time, and can slow
// I/O to the drive's speed, in real or virtual time.
package disk

import (
	"errors"
	"io"
	"io/fs"
	"path"
)

// SectorSize is the unit in which a power cut may tear a write.
const SectorSize = 512

// FS is a tree of files, safe for concurrent use. Names are slash-separated and relative to the root, which is ".";
// a name that [fs.ValidPath] rejects gives [fs.ErrInvalid]. Other errors match [fs.ErrNotExist] and its kin as those
// of package os do. A name that was created, renamed or removed is durable only after SyncDir of its folder.
type FS interface {
	// Open opens an existing file for reading and writing.
	Open(name string) (File, error)
	// Create creates a file with mode 0600, or truncates it. Its folder must exist.
	Create(name string) (File, error)
	// Remove removes a file or an empty folder.
	Remove(name string) error
	// RemoveAll removes name and all that it holds. It is no error if there is nothing to remove.
	RemoveAll(name string) error
	// Rename moves a file or folder in one atomic step, replacing a file at the destination.
	Rename(from, to string) error
	// MkdirAll creates a folder and its parents. They are durable when it returns.
	MkdirAll(name string) error
	// SyncDir makes the names in a folder durable.
	SyncDir(name string) error
	// ReadDir lists a folder, sorted by name.
	ReadDir(name string) ([]Entry, error)
	// Stat describes a file or folder.
	Stat(name string) (Entry, error)
	// Space returns the size of the file system and how much of it is available, in bytes.
	Space() (total, free int64, err error)
}

// File is an open file, safe for concurrent use. Its contents and size are durable only after Sync.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// Size returns the file's length.
	Size() (int64, error)
	// Truncate sets the file's length. What it adds is a hole.
	Truncate(size int64) error
	// Sync makes contents and length durable, as fdatasync does.
	Sync() error
	// WriteDurably writes p within the file's durable length, and makes it durable. Other writes may stay as they are.
	WriteDurably(p []byte, off int64) error
	// StartSync begins to write a range to the drive, so that a later Sync has less to wait for. It promises nothing.
	StartSync(off, n int64)
	// Usage returns the space that the file takes, which leaves out its holes.
	Usage() (int64, error)
	// Allocate reserves space for a range, and extends the file to its end if it is shorter.
	Allocate(off, n int64) error
	// PunchHole makes a range read as zeros and frees its space. The length stays.
	PunchHole(off, n int64) error
	// DropCache forgets the file's clean pages, so that the next read comes from the drive.
	DropCache() error
}

// Entry describes a file or folder. Name is the last element of its path, and a folder's Size is zero.
type Entry struct {
	Name string
	Size int64
	Dir  bool
}

// ReadFile returns the contents of a file.
func ReadFile(fsys FS, name string) ([]byte, error) {
	f, err := fsys.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	data := make([]byte, size)
	n, err := f.ReadAt(data, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return data[:n], nil
}

// WriteFile replaces a file durably: a crash leaves the old contents or the new. It works through name+".tmp", so
// calls for one name must not overlap.
func WriteFile(fsys FS, name string, data []byte) error {
	return ReplaceFile(fsys, name, func(f File) error {
		_, err := f.WriteAt(data, 0)
		return err
	})
}

// ReplaceFile is [WriteFile] for contents that fill writes into an empty file.
func ReplaceFile(fsys FS, name string, fill func(File) error) error {
	temporary := name + ".tmp"
	f, err := fsys.Create(temporary)
	if err != nil {
		return err
	}
	if err = fill(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = fsys.Rename(temporary, name)
	}
	if err != nil {
		_ = fsys.Remove(temporary) // only to give its space back
		return err
	}
	return fsys.SyncDir(path.Dir(name))
}

func checkName(op, name string) error {
	if !fs.ValidPath(name) {
		return &fs.PathError{Op: op, Path: name, Err: fs.ErrInvalid}
	}
	return nil
}

// checkChild is checkName for operations that make no sense on the root.
func checkChild(op, name string) error {
	if name == "." {
		return &fs.PathError{Op: op, Path: name, Err: fs.ErrInvalid}
	}
	return checkName(op, name)
}
