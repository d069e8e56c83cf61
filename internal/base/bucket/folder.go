package bucket

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	// temporaryPrefix starts the name of a file that is being written. A list removes one that is older than temporaryLife.
	temporaryPrefix = ".paceline-tmp-"
	temporaryLife   = time.Hour
	// createAttempts bounds how often a Put makes its folder again, after a Delete has removed it for being empty.
	createAttempts = 100
)

// folderBucket keeps each object in a file. It never makes its root, whose absence may mean that a disk is not mounted.
// A call waits for as long as the file system does.
type folderBucket struct{ dir string }

// inRoot opens the root anew for each call, so that a disk can be unmounted and come back.
func (f folderBucket) inRoot(ctx context.Context, invalid error, call func(*os.Root) error) error {
	if err := errors.Join(ctx.Err(), invalid); err != nil {
		return err
	}
	root, err := os.OpenRoot(f.dir)
	if err != nil {
		return fmt.Errorf("the object store's folder: %w", err)
	}
	defer root.Close()
	if err := call(root); err != nil {
		return fmt.Errorf("%s: %w", f.dir, err)
	}
	return nil
}

func absent(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) }

func (f folderBucket) Get(ctx context.Context, key string) ([]byte, error) {
	return f.read(ctx, key, 0, 0)
}

func (f folderBucket) GetRange(ctx context.Context, key string, offset, length int64) ([]byte, error) {
	if err := checkRange(offset, length); err != nil {
		return nil, err
	}
	return f.read(ctx, key, offset, length)
}

// read takes a length of 0 for the whole object.
func (f folderBucket) read(ctx context.Context, key string, offset, length int64) (data []byte, err error) {
	err = f.inRoot(ctx, checkKey(key), func(root *os.Root) error {
		file, err := root.OpenFile(key, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a FIFO must not block
		if absent(err) {
			return fmt.Errorf("%s: %w", key, ErrNotFound)
		} else if err != nil {
			return err
		}
		defer file.Close()
		info, err := file.Stat()
		switch {
		case err != nil:
			return err
		case !info.Mode().IsRegular():
			return fmt.Errorf("%s: %w", key, ErrNotFound)
		case offset+length > info.Size():
			return fmt.Errorf("%s: %w", key, io.ErrUnexpectedEOF)
		case length == 0 && info.Size() > maxObjectBytes:
			return fmt.Errorf("%s: %w", key, errTooLarge)
		case length == 0:
			length = info.Size()
		}
		data = make([]byte, length)
		_, err = file.ReadAt(data, offset)
		return err
	})
	if err != nil {
		return nil, err
	}
	return data, nil
}

func (f folderBucket) Put(ctx context.Context, key string, data []byte) error {
	return f.inRoot(ctx, checkKey(key), func(root *os.Root) error {
		temporary := path.Join(path.Dir(key), temporaryPrefix+rand.Text())
		file, err := create(root, temporary)
		if err != nil {
			return err
		}
		_, err = file.Write(data)
		err = errors.Join(err, file.Sync(), file.Close())
		if err == nil {
			err = root.Rename(temporary, key)
		}
		if err != nil {
			_ = root.Remove(temporary) // or else a later list does
			return err
		}
		return syncParents(root, key)
	})
}

func create(root *os.Root, name string) (file *os.File, err error) {
	for range createAttempts {
		err = root.MkdirAll(path.Dir(name), 0o700)
		if err == nil {
			file, err = root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		}
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrExist) {
			break
		}
	}
	return file, err
}

// syncParents syncs every folder above a name, since another process may have made one and not yet synced it.
func syncParents(root *os.Root, name string) error {
	for name != "." {
		name = path.Dir(name)
		dir, err := root.Open(name)
		if err == nil {
			err = errors.Join(dir.Sync(), dir.Close())
		}
		if err != nil && !absent(err) {
			return err
		}
	}
	return nil
}

func (f folderBucket) Delete(ctx context.Context, key string) error {
	return f.inRoot(ctx, checkKey(key), func(root *os.Root) error {
		if info, err := root.Lstat(key); absent(err) || err == nil && info.IsDir() {
			return nil
		}
		if err := root.Remove(key); err != nil && !absent(err) {
			return err
		}
		for dir := path.Dir(key); dir != "."; dir = path.Dir(dir) {
			if info, err := root.Lstat(dir); err != nil || !info.IsDir() || root.Remove(dir) != nil {
				break // it is not empty
			}
		}
		return syncParents(root, key)
	})
}

func (f folderBucket) List(ctx context.Context, folder string) (list []Object, err error) {
	err = f.inRoot(ctx, checkFolder(folder), func(root *os.Root) error {
		return fs.WalkDir(root.FS(), path.Clean(folder), func(key string, entry fs.DirEntry, err error) error {
			var info fs.FileInfo
			if err == nil && !entry.IsDir() {
				info, err = root.Stat(key)
			}
			switch {
			case absent(err): // deleted meanwhile
			case err != nil:
				return err
			case info != nil && info.IsDir():
				return fmt.Errorf("%s is a link to a folder, whose objects a list would miss", key)
			case info == nil || !info.Mode().IsRegular() || !strings.HasPrefix(key, folder):
			case !strings.HasPrefix(entry.Name(), temporaryPrefix):
				list = append(list, Object{Key: key, Size: info.Size(), Modified: info.ModTime()})
			case time.Since(info.ModTime()) > temporaryLife:
				_ = root.Remove(key) // the folder may be read-only
			}
			return ctx.Err()
		})
	})
	if err != nil {
		return nil, err
	}
	return sorted(list), nil
}

// sorted orders a list by key, and keeps one entry for each.
func sorted(list []Object) []Object {
	slices.SortStableFunc(list, func(a, b Object) int { return strings.Compare(a.Key, b.Key) })
	return slices.CompactFunc(list, func(a, b Object) bool { return a.Key == b.Key })
}
