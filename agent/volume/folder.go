package volume

import (
	"errors"
	"fmt"
	"io/fs"
	"path"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// A volume's folder holds its overlay and its description. The description is called unusedFile while the volume is
// being made or deleted, and only such a folder is cleared after a crash: one that has lost its description may hold
// a guest's data, and is reported instead.
const (
	descriptionFile = "volume.json"
	unusedFile      = "unused.json"
)

type description struct {
	Spec pool.VolumeSpec `json:"spec"`
	Size int64           `json:"size"`
	Boot *pool.Boot      `json:"boot,omitempty"`
}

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
	files, err := s.config.FS.ReadDir(s.path(id))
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
	if err := record.Read(s.config.FS, s.path(id, descriptionFile), &d); err != nil {
		return entry{spec: pool.VolumeSpec{ID: id}, err: err}
	}
	d.Spec.ID = id
	o, err := s.config.Overlays.Attach(s.path(id))
	if err != nil {
		return entry{spec: d.Spec, err: err}
	}
	return entry{spec: d.Spec, volume: s.newVolume(d, o), figures: d.Boot}
}

func (s *Set) make(d description) (_ *Volume, err error) {
	id, files := d.Spec.ID, s.config.FS
	var v *Volume
	defer func() {
		if err != nil {
			err = errors.Join(err, s.remove(id, v))
		}
	}()
	if err := files.MkdirAll(s.path(id)); err != nil {
		return nil, err
	}
	if err := record.Write(files, s.path(id, unusedFile), d); err != nil {
		return nil, err
	}
	o, err := s.config.Overlays.Create(s.path(id), d.Size)
	if err != nil {
		return nil, err
	}
	v = s.newVolume(d, o)
	if err := renameDurably(files, s.path(id, unusedFile), s.path(id, descriptionFile)); err != nil {
		return nil, err
	}
	return v, nil
}

// remove deletes a volume's folder. v is nil if the volume is not open.
func (s *Set) remove(id string, v *Volume) error {
	v.close()
	err := renameDurably(s.config.FS, s.path(id, descriptionFile), s.path(id, unusedFile))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if v != nil {
		err = errors.Join(err, v.overlay.Discard())
	} else if err == nil {
		err = s.config.Overlays.Discard(s.path(id))
	}
	if err == nil {
		err = s.config.FS.RemoveAll(s.path(id))
	}
	if err != nil {
		return err
	}
	return s.config.FS.SyncDir(s.config.Dir)
}

func (s *Set) save(d description) error {
	return record.Write(s.config.FS, s.path(d.Spec.ID, descriptionFile), d)
}

func (s *Set) newVolume(d description, o *overlay.Overlay) *Volume {
	return &Volume{description: d, fetcher: s.config.Node.Fetcher, overlay: o, admit: s.config.Admit, writers: semaphore.NewWeighted(allWriters)}
}

func (s *Set) path(elements ...string) string {
	return path.Join(s.config.Dir, path.Join(elements...))
}

func renameDurably(files disk.FS, from, to string) error {
	if err := files.Rename(from, to); err != nil {
		return err
	}
	return files.SyncDir(path.Dir(to))
}
