package volume

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"slices"
	"strings"

	"github.com/paceline-io/paceline/agent/internal/overlay"
)

const (
	// ownFolder has the layer that a volume is made with. Later ones have folders whose names start with layerPrefix.
	ownFolder   = "."
	layerPrefix = "layer-"
)

// layer is one of a volume's overlays.
type layer struct {
	Folder string `json:"folder"`
	// Cut is set while a commit needs the layers below this one as they are.
	Cut cut `json:"cut,omitzero"`
}

func firstLayer() []layer { return []layer{{Folder: ownFolder}} }

// newLayer makes an empty overlay that the description does not list yet. After a crash it is cleared away. It needs saving.
func (v *Volume) newLayer(size int64) (layer, *overlay.Overlay, error) {
	l := layer{Folder: layerPrefix + rand.Text()}
	dir := v.config.path(v.id, l.Folder)
	if v.life.Err() != nil {
		return l, nil, fs.ErrClosed
	}
	if err := v.config.FS.MkdirAll(dir); err != nil {
		return l, nil, err
	}
	o, err := v.config.Overlays.Create(dir, size)
	if err != nil {
		v.discard(l)
	}
	return l, o, err
}

// discard destroys layers that the description does not list. One that resists is cleared at the next start.
func (v *Volume) discard(layers ...layer) {
	if v.state.Load().failure != nil { // what the description lists is not known
		return
	}
	for _, l := range layers {
		if err := v.config.removeLayer(v.id, l.Folder); err != nil {
			v.config.Log.Warn("Could not clear a layer that a volume no longer has", "volume", v.id, "error", err)
		}
	}
}

func (c *Config) removeLayer(id, folder string) error {
	if folder == ownFolder {
		return c.Overlays.Remove(c.path(id))
	}
	if err := c.Overlays.Discard(c.path(id, folder)); err != nil {
		return err
	}
	return c.FS.RemoveAll(c.path(id, folder))
}

// removeLayersBut destroys all that a volume's folder has of other layers than these.
func (c *Config) removeLayersBut(id string, keep []layer) error {
	entries, err := c.FS.ReadDir(c.path(id))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	folders := []string{ownFolder}
	for _, e := range entries {
		if e.Dir && strings.HasPrefix(e.Name, layerPrefix) {
			folders = append(folders, e.Name)
		}
	}
	for _, folder := range folders {
		if !slices.ContainsFunc(keep, func(l layer) bool { return l.Folder == folder }) {
			err = errors.Join(err, c.removeLayer(id, folder))
		}
	}
	return err
}

// holdWrites runs work while no write is under way. It needs saving.
func (v *Volume) holdWrites(ctx context.Context, work func() error) error {
	return with(ctx, v.writers, all, work)
}
