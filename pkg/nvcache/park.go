package nvcache

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"strings"

	"github.com/paceline-io/paceline/pkg/disk"
)

// A parked file holds all that the log had for a volume which was not attached when its room was needed: two copies of a
// label (one in version 1), then records whose positions are their offsets in the file, the last of kindEnd. It appears
// atomically, before the log forgets, and is durably gone before its volume takes another write. So it is never stale,
// and the records that a crash leaves in the log beside it only repeat it.
const (
	parkedPrefix = logName + "."
	parkedSuffix = ".parked"
)

func parkedName(id ID) string { return parkedPrefix + id.String() + parkedSuffix }

// findParked lists the parked volumes, and clears away files that were never finished.
func findParked(fsys disk.FS) (map[ID]bool, error) {
	entries, err := fsys.ReadDir(".")
	if err != nil {
		return nil, err
	}
	parked := map[ID]bool{}
	for _, e := range entries {
		name, unfinished := strings.CutSuffix(e.Name, ".tmp")
		raw, _ := hex.DecodeString(strings.TrimSuffix(strings.TrimPrefix(name, parkedPrefix), parkedSuffix))
		switch {
		case len(raw) != len(ID{}) || name != parkedName(ID(raw)):
		case unfinished:
			_ = fsys.Remove(e.Name) // only space depends on it
		default:
			parked[ID(raw)] = true
		}
	}
	return parked, nil
}

func (c *Cache) isParked(id ID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.parked[id]
}

func (c *Cache) park(j *job) error {
	id := j.volume.id
	if c.isParked(id) {
		return nil // the file has more than the log, whose tail may have moved since
	}
	err := disk.ReplaceFile(c.fs, parkedName(id), func(f disk.File) error {
		l := label{Magic: parkedMagic, Version: formatVersion, ID: id}
		if err := errors.Join(writeSector(f, 0, l), writeSector(f, disk.SectorSize, l)); err != nil {
			return err
		}
		return c.copyOut(j, &parkedWriter{file: f, volume: id, flushed: j.flushed, position: 2 * disk.SectorSize})
	})
	if err == nil {
		return nil
	}
	if _, absent := c.fs.Stat(parkedName(id)); !errors.Is(absent, fs.ErrNotExist) {
		// A crash may keep the file or lose it. Only a new Open can settle that, and no write may make it stale first.
		return c.log.fail(err)
	}
	return err
}

// parkedWriter is the target of a volume that is being parked.
type parkedWriter struct {
	file     disk.File
	volume   ID
	flushed  bool // all its writes are
	position int64
	buffer   []byte
}

func (w *parkedWriter) add(r record, data []byte) error {
	r.position, r.volume, r.file = w.position, w.volume, w.volume
	w.buffer, _ = r.encode(w.buffer, data)
	w.position = r.end()
	_, err := w.file.WriteAt(w.buffer, r.position)
	return err
}

func (w *parkedWriter) Write(p []byte, off int64) error {
	return w.add(record{kind: kindWrite, flags: flushedIf(w.flushed), off: off, n: int64(len(p))}, p)
}

func (w *parkedWriter) Zero(off, n int64) error {
	return w.add(record{kind: kindZero, off: off, n: n}, nil)
}

func (w *parkedWriter) Lose(off, n int64, flushed bool) error {
	return w.add(record{kind: kindLoss, flags: flushedIf(flushed), off: off, n: n}, nil)
}

// Sync ends the file, which disk.ReplaceFile then syncs.
func (w *parkedWriter) Sync() error { return w.add(record{kind: kindEnd}, nil) }

func (c *Cache) removeParked(id ID) error {
	if err := c.fs.Remove(parkedName(id)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := c.fs.SyncDir("."); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.parked, id)
	return nil
}
