package disk

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// Dir returns the real file system below a folder, which it creates with mode 0700 if need be. No name leads out of
// the folder, not even through a symbolic link. Names are resolved afresh on every call, so a subfolder may be removed
// and made again behind its back.
func Dir(folder string) (FS, error) {
	folder, err := filepath.Abs(folder)
	if err != nil {
		return nil, err
	}
	if err := makeRoot(folder); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(folder)
	if err != nil {
		return nil, err
	}
	return dirFS{root}, nil
}

// makeRoot creates a folder and its missing parents durably.
func makeRoot(folder string) error {
	if _, err := os.Stat(folder); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(folder)
	if err := makeRoot(parent); err != nil {
		return err
	}
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	return syncFolder(os.Open(parent))
}

func syncFolder(f *os.File, err error) error {
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

type dirFS struct{ root *os.Root }

func (d dirFS) Open(name string) (File, error) { return d.open(name, 0) }

func (d dirFS) Create(name string) (File, error) { return d.open(name, os.O_CREATE|os.O_TRUNC) }

func (d dirFS) open(name string, flags int) (File, error) {
	if err := checkName("open", name); err != nil {
		return nil, err
	}
	// O_NONBLOCK means nothing to a regular file, and spares package os four calls to set and clear it.
	f, err := d.root.OpenFile(name, flags|os.O_RDWR|syscall.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, err
	}
	return osFile{f}, nil
}

func (d dirFS) Remove(name string) error {
	if err := checkChild("remove", name); err != nil {
		return err
	}
	return d.root.Remove(name)
}

func (d dirFS) RemoveAll(name string) error {
	if err := checkChild("remove", name); err != nil {
		return err
	}
	return d.root.RemoveAll(name)
}

func (d dirFS) Rename(from, to string) error {
	if err := errors.Join(checkChild("rename", from), checkChild("rename", to)); err != nil {
		return err
	}
	return d.root.Rename(from, to)
}

func (d dirFS) MkdirAll(name string) error {
	if err := checkName("mkdir", name); err != nil {
		return err
	}
	if err := d.root.MkdirAll(name, 0o700); err != nil {
		return err
	}
	// A folder that was there already may be the unsynced work of a concurrent call or of a killed process.
	for name != "." {
		name = path.Dir(name)
		if err := d.SyncDir(name); err != nil {
			return err
		}
	}
	return nil
}

func (d dirFS) SyncDir(name string) error {
	if err := checkName("sync", name); err != nil {
		return err
	}
	return syncFolder(d.root.Open(name))
}

func (d dirFS) ReadDir(name string) ([]Entry, error) {
	if err := checkName("readdir", name); err != nil {
		return nil, err
	}
	f, err := d.root.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	infos, err := f.Readdir(-1)
	if err != nil {
		return nil, err
	}
	entries := make([]Entry, len(infos))
	for i, info := range infos {
		entries[i] = entryOf(info.Name(), info)
	}
	sortEntries(entries)
	return entries, nil
}

func (d dirFS) Stat(name string) (Entry, error) {
	if err := checkName("stat", name); err != nil {
		return Entry{}, err
	}
	info, err := d.root.Stat(name)
	if err != nil {
		return Entry{}, err
	}
	return entryOf(path.Base(name), info), nil
}

func (d dirFS) Space() (total, free int64, err error) {
	var stat syscall.Statfs_t
	if err := syscall.Statfs(d.root.Name(), &stat); err != nil {
		return 0, 0, &fs.PathError{Op: "statfs", Path: d.root.Name(), Err: err}
	}
	block := uint64(stat.Bsize)
	return int64(stat.Blocks * block), int64(stat.Bavail * block), nil
}

func entryOf(name string, info fs.FileInfo) Entry {
	if info.IsDir() {
		return Entry{Name: name, Dir: true}
	}
	return Entry{Name: name, Size: info.Size()}
}

func sortEntries(entries []Entry) {
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
}
