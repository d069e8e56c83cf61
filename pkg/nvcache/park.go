package nvcache

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/paceline-io/paceline/pkg/disk"
)

// A parked file holds all that the log had for a volume which was not attached when its room was needed: a label, then
// records whose positions are their offsets in the file, the last of kindEnd. It appears atomically, before the log
// forgets, and is durably gone before its volume takes another write. So it is never stale, and the records that a crash
// leaves in the log beside it only repeat it.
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
	err := writeParked(c.fs, id, func(w *parkedWriter) error { return c.copyOut(j, w) })
	if err == nil {
		return nil
	}
	if _, absent := c.fs.Stat(parkedName(id)); !errors.Is(absent, fs.ErrNotExist) {
		// A crash may keep the file or lose it. Only a new Open can settle that, and no write may make it stale first.
		return c.log.fail(err)
	}
	return err
}

func writeParked(fsys disk.FS, id ID, fill func(*parkedWriter) error) error {
	return disk.ReplaceFile(fsys, parkedName(id), func(f disk.File) error {
		if err := writeSector(f, 0, label{Magic: parkedMagic, Version: formatVersion, ID: id}); err != nil {
			return err
		}
		return fill(&parkedWriter{file: f, volume: id, position: disk.SectorSize})
	})
}

// parkedWriter is the target of a volume that is being parked.
type parkedWriter struct {
	file     disk.File
	volume   ID
	position int64
	buffer   []byte
}

func (w *parkedWriter) add(kind recordKind, off, n int64, data []byte) error {
	r := record{kind: kind, position: w.position, volume: w.volume, off: off, n: n}
	w.buffer, w.position = r.encode(w.buffer, data), r.end()
	_, err := w.file.WriteAt(w.buffer, r.position)
	return err
}

func (w *parkedWriter) Write(p []byte, off int64) error {
	return w.add(kindWrite, off, int64(len(p)), p)
}

func (w *parkedWriter) Zero(off, n int64) error { return w.add(kindZero, off, n, nil) }

// Sync ends the file, which disk.ReplaceFile then syncs.
func (w *parkedWriter) Sync() error { return w.add(kindEnd, 0, 0, nil) }

// unpark moves a volume's parked writes, if any, into its backing. The caller has the destaging turn.
func (c *Cache) unpark(id ID, to Backing) error {
	if !c.isParked(id) {
		return nil
	}
	if err := c.applyParked(id, to); err != nil {
		return fmt.Errorf("restore cached writes from %s: %w", parkedName(id), err)
	}
	return c.removeParked(id)
}

func (c *Cache) applyParked(id ID, to Backing) error {
	f, err := c.fs.Open(parkedName(id))
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := readLabel(f, parkedMagic); err != nil {
		return err
	}
	reader := recordReader{readAt: func(p []byte, off int64) error { return readFull(f, p, off) }}
	for position := int64(disk.SectorSize); ; {
		r, data, ok, err := reader.record(position)
		switch {
		case err != nil:
		case !ok || r.volume != id:
			err = fmt.Errorf("%w: the record at offset %d is damaged", ErrCorrupt, position)
		case r.kind == kindWrite:
			err = to.Write(data, r.off)
		case r.kind == kindZero:
			err = to.Zero(r.off, r.n)
		case r.kind == kindLost:
			err = fmt.Errorf("%w: a write of the volume had been synced, and was found damaged", ErrCorrupt)
		default:
			return to.Sync()
		}
		if err != nil {
			return err
		}
		position = r.end()
	}
}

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
