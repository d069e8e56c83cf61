package image

import (
	"bytes"
	"context"
	"fmt"
)

// GetFunc returns the plain bytes of a chunk, already verified against d. The caller does not change them.
type GetFunc func(ctx context.Context, d Digest) ([]byte, error)

// Manifest maps an image's chunk indexes to digests. It keeps only the root page and asks its [GetFunc], which should
// cache, for the others each time. It is safe for concurrent use if that function is.
type Manifest struct {
	digest Digest
	root   page
	get    GetFunc
}

// OpenManifest opens the image named root, reading only that page.
func OpenManifest(ctx context.Context, root Digest, get GetFunc) (*Manifest, error) {
	if root.IsZero() {
		return nil, corrupt(pageKind, root, "no image has the zero digest")
	}
	m := &Manifest{digest: root, get: get}
	p, err := m.read(ctx, root)
	if err != nil {
		return nil, err
	}
	g, err := newGeometry(p.geometry.size, 1<<p.geometry.chunkShift)
	if err != nil {
		return nil, corrupt(pageKind, root, "it is no root: %v", err)
	}
	if p.level != g.rootLevel() || !p.within(g.chunks()) {
		return nil, corrupt(pageKind, root, "%d entries of level %d do not suit %d chunks", p.count(), p.level, g.chunks())
	}
	p.entries = bytes.Clone(p.entries)
	m.root = p
	return m, nil
}

// Size returns the image's size in bytes.
func (m *Manifest) Size() int64 { return m.root.geometry.size }

// ChunkSize returns the plain size of every data chunk. The last is padded with zeros.
func (m *Manifest) ChunkSize() int { return 1 << m.root.geometry.chunkShift }

// Chunks returns how many chunks cover the image, zero chunks included.
func (m *Manifest) Chunks() int64 { return m.root.geometry.chunks() }

// Lookup returns the digest of the chunk at index. It allocates nothing of its own.
func (m *Manifest) Lookup(ctx context.Context, index int64) (Digest, error) {
	p, err := m.descend(ctx, index)
	if err != nil {
		return Digest{}, err
	}
	return p.entry(p.slot(index)), nil
}

// LookupWith is [Manifest.Lookup] with another source of pages, such as one that fails where the usual one would wait.
func (m *Manifest) LookupWith(ctx context.Context, index int64, get GetFunc) (Digest, error) {
	other := *m
	other.get = get
	return other.Lookup(ctx, index)
}

// ZeroRun returns how many chunks from index on are known to be zeros, which is 0 if that chunk has data. It reads no
// more pages than [Manifest.Lookup], so the zeros may go on past the run.
func (m *Manifest) ZeroRun(ctx context.Context, index int64) (int64, error) {
	p, err := m.descend(ctx, index)
	if err != nil {
		return 0, err
	}
	slot := p.slot(index)
	for slot < p.count() && p.entry(slot).IsZero() {
		slot++
	}
	if slot >= p.count() {
		slot = fanout
	}
	first := index - index%span(p.level+1)
	return min(first+int64(slot)*span(p.level), m.Chunks()) - index, nil
}

// Walk calls visit for every page, with index -1 and before reading it, and for every non-zero chunk in order. A page
// or chunk that occurs in several places is visited in each. Walk stops at the first error and returns it.
func (m *Manifest) Walk(ctx context.Context, visit func(index int64, d Digest) error) error {
	if err := visit(-1, m.digest); err != nil {
		return err
	}
	return m.walk(ctx, m.root, 0, visit)
}

func (m *Manifest) walk(ctx context.Context, p page, first int64, visit func(int64, Digest) error) error {
	for slot := range p.count() {
		d, index := p.entry(slot), first+int64(slot)*span(p.level)
		if d.IsZero() {
			continue
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if p.level == 0 {
			if err := visit(index, d); err != nil {
				return err
			}
			continue
		}
		if err := visit(-1, d); err != nil {
			return err
		}
		child, err := m.child(ctx, p, index)
		if err != nil {
			return err
		}
		if err := m.walk(ctx, child, index, visit); err != nil {
			return err
		}
	}
	return nil
}

// descend returns the lowest page that covers index: a leaf, or one whose entry for index is zero.
func (m *Manifest) descend(ctx context.Context, index int64) (page, error) {
	if index < 0 || index >= m.Chunks() {
		return page{}, fmt.Errorf("image %s has %d chunks and none at index %d", m.digest, m.Chunks(), index)
	}
	p := m.root
	for p.level > 0 && !p.entry(p.slot(index)).IsZero() {
		var err error
		if p, err = m.child(ctx, p, index); err != nil {
			return page{}, err
		}
	}
	return p, nil
}

// child reads the page below parent that covers index.
func (m *Manifest) child(ctx context.Context, parent page, index int64) (page, error) {
	d := parent.entry(parent.slot(index))
	p, err := m.read(ctx, d)
	if err != nil {
		return page{}, err
	}
	first := index - index%span(parent.level)
	if p.level != parent.level-1 || p.geometry != (geometry{}) || p.count() == 0 || !p.within(m.Chunks()-first) {
		return page{}, corrupt(pageKind, d, "it does not fit at level %d, chunk %d of image %s", parent.level-1, first, m.digest)
	}
	return p, nil
}

func (m *Manifest) read(ctx context.Context, d Digest) (page, error) {
	plain, err := m.get(ctx, d)
	if err != nil {
		return page{}, fmt.Errorf("reading a manifest page: %w", err)
	}
	return parsePage(d, plain)
}
