package source

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"path"
	"strings"
)

// A containerDisk is an image whose folder /disk holds one disk. A layer deletes what is in those below by entries
// with these names.
const (
	diskFolder     = "disk"
	whiteoutPrefix = ".wh."
	opaqueWhiteout = ".wh..wh..opq"
)

// containerImage is the search for the disk in the layers of an image, from the top down.
type containerImage struct {
	source *Source
	client *http.Client
	wanted string

	// hidden holds the names at the root and in /disk that higher layers have deleted or replaced, and with a final
	// slash the folders whose content they have deleted.
	hidden map[string]bool
	// The files at the root that are disks, and the name and layer of the last that was found.
	rootDisks nameList
	rootName  string
	rootLayer layer
}

// maxHidden bounds the names that are remembered of one image, and maxNameLength each of them.
const (
	maxHidden     = 1 << 16
	maxNameLength = 512
)

func newContainerImage(s *Source, client *http.Client, wanted string) *containerImage {
	return &containerImage{source: s, client: client, wanted: wanted, hidden: map[string]bool{}}
}

// openDiskFolder opens the disk of the highest layer that has one in /disk, or as /disk. The layers below it are not
// fetched.
func (c *containerImage) openDiskFolder(ctx context.Context, layers []layer) error {
	for _, l := range layers {
		if err := c.openLayer(ctx, l, c.inDiskFolder); !errors.Is(err, errNoDisk) || c.source.chosen {
			return err
		}
		if c.hidden["/"] {
			break
		}
	}
	return fault(UnsupportedFormat, "%w", errNoDisk)
}

// openImage opens the disk in /disk, or else the only disk at the root, for which that layer is fetched a second time.
func (s *Source) openImage(ctx context.Context, client *http.Client, layers []layer, wanted string) error {
	c := newContainerImage(s, client, wanted)
	if err := c.openDiskFolder(ctx, layers); !errors.Is(err, errNoDisk) || s.chosen {
		return err
	}
	switch {
	case c.rootDisks.count > 1:
		return severalDisks(c.rootDisks)
	case c.rootDisks.count == 1:
		c.hidden = map[string]bool{}
		return c.openLayer(ctx, c.rootLayer, func(m *member, _ layer) (bool, error) { return m.name == c.rootName, nil })
	case wanted != "":
		return fault(SourceNotFound, "%w named %.100q, in /disk/ or at its root", errNoDisk, wanted)
	}
	return fault(UnsupportedFormat, "%w: there is no file in /disk/ that is one, and none at its root", errNoDisk)
}

// openLayer opens the disk among those files of a layer that eligible accepts.
func (c *containerImage) openLayer(ctx context.Context, l layer, eligible func(*member, layer) (bool, error)) error {
	s := c.source
	blob, stop, err := s.openBlob(ctx, c.client, l)
	if err != nil {
		return err
	}
	defer stop()
	around := packaging{verified: true}
	plain, err := s.unwrap(blob, &around)
	if err != nil {
		return err
	}
	if archive := archiveOf(plain.head); archive != tarArchive && (archive != noArchive || hasDiskSignature(plain.head)) {
		return c.openBareLayer(ctx, l)
	}

	files := &layerFiles{tar: newTarMembers(plain, around), image: c, layer: l, eligible: eligible, hides: map[string]bool{}}
	files.tar.fault = func(err error) error {
		return fault(UnsupportedFormat, "it is not a containerDisk: one of its layers is no sound tar archive (%v)", err)
	}
	choice := &selection{next: files.next, wanted: c.wanted}
	err = s.openDisk(ctx, choice, func(m *member, content io.Reader) error { return s.openRegistryFile(ctx, m, content, c.wanted) })
	if s.chosen || !errors.Is(err, errNoDisk) {
		return err
	}
	if choice.others.count > 0 && c.wanted == "" {
		return fault(UnsupportedFormat, "its /disk/ holds no disk image, only %s", choice.others) // a lower layer's is out of date
	}
	for name := range files.hides {
		c.hidden[name] = true
	}
	return err
}

// openBareLayer opens a layer that is the disk itself, though its manifest is that of a container image.
func (c *containerImage) openBareLayer(ctx context.Context, l layer) error {
	blob, stop, err := c.source.openBlob(ctx, c.client, l)
	if err != nil {
		return err
	}
	defer stop()
	return c.source.openRegistryFile(ctx, l.member(), blob, c.wanted)
}

// inDiskFolder accepts /disk and the files in it. On the way it notes the disks at the root.
func (c *containerImage) inDiskFolder(m *member, l layer) (bool, error) {
	if m.name == diskFolder || path.Dir(m.name) == diskFolder {
		m.expected = true
		return true, nil
	}
	if m.link {
		return false, nil
	}
	likely, _, err := m.classify(c.wanted)
	if likely == surelyDisk {
		c.rootDisks.add(m.name)
		c.rootName, c.rootLayer = m.name, l
	}
	return false, err
}

// layerFiles gives the files of a layer that are at the root or in /disk, and that no higher layer hides.
type layerFiles struct {
	tar      *tarMembers
	image    *containerImage
	layer    layer
	eligible func(*member, layer) (bool, error)
	hides    map[string]bool
}

func (f *layerFiles) next() (*member, error) {
	for {
		m, err := f.tar.next()
		if m == nil || err != nil {
			return nil, err
		}
		folder, base := path.Split(m.name)
		hidden := f.image.hidden
		switch {
		case folder != "" && folder != diskFolder+"/", hidden[m.name], folder != "" && (hidden[folder] || hidden[diskFolder]):
			continue
		case len(f.hides)+len(hidden) > maxHidden, len(m.name) > maxNameLength:
			return nil, fault(SourceTooLarge, "it has over %d files at its root and in /disk/, or a name of over %d bytes there", maxHidden, maxNameLength)
		case base == opaqueWhiteout:
			f.hides[cmp.Or(folder, "/")] = true
			continue
		case strings.HasPrefix(base, whiteoutPrefix):
			f.hides[folder+strings.TrimPrefix(base, whiteoutPrefix)] = true
			continue
		}
		f.hides[m.name] = true
		if ok, err := f.eligible(m, f.layer); ok || err != nil {
			return m, err
		}
	}
}
