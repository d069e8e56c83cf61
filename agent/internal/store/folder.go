package store

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"path"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// folder keeps each chunk's stored form in the file DIR/XX/DIGEST, where DIGEST is in hexadecimal and XX is its
// first two digits. The files are the only record of what is there, so there is no index to lose or to rebuild.
type folder struct {
	fs  disk.FS
	dir string
}

func (f folder) name(digest image.Digest) string {
	digits := digest.Hex()
	return path.Join(f.dir, digits[:2], digits)
}

// read returns a chunk whose checksum holds. The error wraps fs.ErrNotExist or image.ErrCorrupt if it is missing or
// damaged.
func (f folder) read(digest image.Digest) ([]byte, error) {
	file, err := f.fs.Open(f.name(digest))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	size, err := file.Size()
	if err != nil {
		return nil, err
	}
	if size == 0 || size > image.MaxStoredSize {
		return nil, fmt.Errorf("chunk %s has %d bytes: %w", digest, size, image.ErrCorrupt)
	}
	stored := make([]byte, size)
	if _, err := file.ReadAt(stored, 0); err != nil {
		return nil, err
	}
	return stored, image.Check(digest, stored)
}

// write makes a durable file and any folder that it lacks. It bypasses the page cache: most of an image is never
// read. Nothing is left behind after an error.
func (f folder) write(name string, data []byte) error {
	file, err := f.fs.Create(name)
	if errors.Is(err, fs.ErrNotExist) {
		if err = f.fs.MkdirAll(path.Dir(name)); err == nil {
			file, err = f.fs.Create(name)
		}
	}
	if err != nil {
		return err
	}
	if _, err = file.WriteAt(data, 0); err == nil {
		if err = file.Sync(); err == nil {
			err = file.DropCache()
		}
	}
	if err = errors.Join(err, file.Close()); err != nil {
		return errors.Join(err, f.fs.Remove(name))
	}
	return nil
}

// dropPages takes a chunk out of the kernel's page cache.
func (f folder) dropPages(digest image.Digest) error {
	file, err := f.fs.Open(f.name(digest))
	if err != nil {
		return ignoreAbsence(err)
	}
	return errors.Join(file.DropCache(), file.Close())
}

// walk visits every chunk with its size, and passes the name of any other file to stray.
func (f folder) walk(visit func(image.Digest, int64), stray func(name string)) error {
	buckets, err := f.list(f.dir)
	if err != nil {
		return err
	}
	for _, bucket := range buckets {
		dir := path.Join(f.dir, bucket.Name)
		if !bucket.Dir {
			stray(dir)
			continue
		}
		if err := f.walkBucket(dir, visit, stray); err != nil {
			return err
		}
	}
	return nil
}

func (f folder) walkBucket(dir string, visit func(image.Digest, int64), stray func(name string)) error {
	entries, err := f.list(dir)
	for _, entry := range entries {
		name := path.Join(dir, entry.Name)
		raw, err := hex.DecodeString(entry.Name)
		if err != nil || entry.Dir || len(raw) != len(image.Digest{}) || f.name(image.Digest(raw)) != name {
			stray(name)
			continue
		}
		visit(image.Digest(raw), entry.Size)
	}
	return err
}

// bucket returns the chunks whose digests start with a byte.
func (f folder) bucket(first byte) (entries []Entry, err error) {
	err = f.walkBucket(path.Dir(f.name(image.Digest{first})), func(digest image.Digest, size int64) {
		entries = append(entries, Entry{digest, size})
	}, func(string) {})
	return entries, err
}

// recover visits every chunk, and removes what an interrupted write left.
func (f folder) recover(visit func(image.Digest, int64)) error {
	if entry, err := f.fs.Stat(f.dir); err == nil && !entry.Dir {
		return f.fs.Remove(f.dir)
	}
	return f.walk(visit, func(name string) { _ = f.fs.RemoveAll(name) }) // only space depends on it
}

func (f folder) list(dir string) ([]disk.Entry, error) {
	entries, err := f.fs.ReadDir(dir)
	return entries, ignoreAbsence(err)
}

func ignoreAbsence(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
