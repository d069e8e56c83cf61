package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// A volume's folder holds its layers and its description. The description is called unusedFile while the volume is
// being made or deleted, and only such a folder is cleared after a crash: one that has lost its description may hold
// a guest's data, and is reported instead.
const (
	descriptionFile = "volume.json"
	unusedFile      = "unused.json"
)

// Open opens the volumes on disk. A damaged one is listed with its error and does not keep the others from opening.
// The set owns the overlays from here on.
func Open(config Config) (*Set, error) {
	s := &Set{config: config, entries: map[string]entry{}}
	if err := s.reopenAll(); err != nil {
		return nil, errors.Join(fmt.Errorf("opening the volumes: %w", err), config.Overlays.Close())
	}
	return s, nil
}

func (s *Set) reopenAll() error {
	if err := s.config.FS.MkdirAll(s.config.Dir); err != nil {
		return err
	}
	folders, err := s.config.FS.ReadDir(s.config.Dir)
	if err != nil {
		return err
	}
	for _, folder := range folders {
		id := folder.Name
		if !folder.Dir {
			continue
		}
		if s.unused(id) {
			if err := s.remove(id, nil); err != nil {
				s.config.Log.Warn("Could not clear a deleted volume", "volume", id, "error", err)
			}
			continue
		}
		e := s.reopen(id)
		if e.err != nil {
			// The cause is quoted, not wrapped: a missing file must not pass for a missing volume.
			e.err = fmt.Errorf("volume %q cannot be opened: %s", id, e.err.Error())
			s.config.Log.Error("A volume is damaged", "volume", id, "error", e.err)
		}
		s.set(e)
	}
	if err := s.config.Overlays.Recovered(); err != nil {
		s.config.Log.Warn("The write cache still holds writes of damaged volumes", "error", err)
	}
	return nil
}

func (s *Set) unused(id string) bool {
	files, err := s.config.FS.ReadDir(s.config.path(id))
	if err != nil {
		return false
	}
	others := 0
	for _, file := range files {
		if file.Name == unusedFile {
			return true
		}
		if file.Name != unusedFile+".tmp" {
			others++
		}
	}
	return others == 0
}

func (s *Set) reopen(id string) entry {
	var d description
	// A process that was killed may have left a description that a loss of power would take back.
	err := errors.Join(record.Read(s.config.FS, s.config.path(id, descriptionFile), &d), s.config.FS.SyncDir(s.config.path(id)))
	if err != nil {
		return entry{spec: pool.VolumeSpec{ID: id}, err: err}
	}
	d.Spec.ID = id
	d.restart()
	if err := s.config.removeLayersBut(id, d.Layers); err != nil {
		s.config.Log.Warn("Could not clear a layer that a volume no longer has", "volume", id, "error", err)
	}
	var layers overlay.Stack
	for _, l := range d.Layers {
		if d.Unconfirmed { // they are only kept, and the new home must be told whatever has become of them
			break
		}
		o, err := s.config.Overlays.Attach(s.config.path(id, l.Folder))
		if err != nil {
			return entry{spec: d.Spec, err: err}
		}
		layers = append(layers, o)
	}
	return entry{spec: d.Spec, volume: s.newVolume(d, layers), figures: d.Boot}
}

// make creates a volume's folder, with one layer or none.
func (s *Set) make(d description) (_ *Volume, err error) {
	id, c := d.Spec.ID, &s.config
	defer func() {
		if err != nil {
			err = errors.Join(err, s.remove(id, nil))
		}
	}()
	if err := c.FS.MkdirAll(c.path(id)); err != nil {
		return nil, err
	}
	if err := record.Write(c.FS, c.path(id, unusedFile), d); err != nil {
		return nil, err
	}
	var layers overlay.Stack
	for _, l := range d.Layers {
		o, err := c.Overlays.Create(c.path(id, l.Folder), d.Size)
		if err != nil {
			return nil, err
		}
		layers = append(layers, o)
	}
	if err := renameDurably(c.FS, c.path(id, unusedFile), c.path(id, descriptionFile)); err != nil {
		return nil, err
	}
	return s.newVolume(d, layers), nil
}

// remove deletes a volume's folder. v is nil if the volume is not open.
func (s *Set) remove(id string, v *Volume) error {
	v.close()
	c := &s.config
	err := renameDurably(c.FS, c.path(id, descriptionFile), c.path(id, unusedFile))
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		err = c.removeLayersBut(id, nil)
	}
	if err == nil {
		err = c.FS.RemoveAll(c.path(id))
	}
	if err != nil {
		return err
	}
	return c.FS.SyncDir(c.Dir)
}

func (s *Set) newVolume(d description, layers overlay.Stack) *Volume {
	v := &Volume{
		id: d.Spec.ID, config: &s.config, fetcher: s.config.Node.Fetcher, wake: wake.NewSignal(),
		attaching: semaphore.NewWeighted(1), commits: semaphore.NewWeighted(all), saving: semaphore.NewWeighted(1), writers: semaphore.NewWeighted(all),
		forwarder: forwarder{opening: semaphore.NewWeighted(1)}, move: moveStatus{used: time.Now()},
	}
	v.life, v.end = context.WithCancel(context.Background())
	v.state.Store(&state{description: d, layers: layers})
	return v
}

func (c *Config) path(elements ...string) string {
	return path.Join(c.Dir, path.Join(elements...))
}

func renameDurably(files disk.FS, from, to string) error {
	if err := files.Rename(from, to); err != nil {
		return err
	}
	return files.SyncDir(path.Dir(to))
}
