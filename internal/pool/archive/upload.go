package archive

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// baseLimit bounds the other images whose packs an upload looks for its chunks in.
	baseLimit = 4
	// fetchWindow bounds the chunks that an upload has fetched and not packed yet.
	fetchWindow = 256
)

// Source is where an upload gets an image from.
type Source struct {
	// Page returns a page of the manifest, and Stored the verified stored form of a page or a chunk.
	Page   image.GetFunc
	Stored func(context.Context, image.Digest) ([]byte, error)
}

// Upload stores one image. It takes 44 bytes of memory for each distinct chunk, twice that at its end, and one pack.
type Upload struct {
	archive *Archive
	image   pool.StoredImage
	source  Source

	entries     []entry // sorted
	packs       []packUse
	done, total atomic.Int64
}

// NewUpload does no I/O.
func (a *Archive) NewUpload(img pool.StoredImage, source Source) *Upload {
	return &Upload{archive: a, image: img, source: source}
}

// Percent says how many of the chunks are in the bucket. Any goroutine may call it.
func (u *Upload) Percent() int { return int(100 * u.done.Load() / max(1, u.total.Load())) }

// Run stores the image as a new generation. After a failure it can be called again, and keeps the packs that it has.
func (u *Upload) Run(ctx context.Context) error {
	a := u.archive
	if err := pool.CheckName("an image in a bucket", u.image.Origin); err != nil {
		return err
	}
	manifest, err := image.OpenManifest(ctx, u.image.Digest, u.source.Page)
	if err != nil {
		return err
	}
	if err := a.Register(ctx, manifest.ChunkSize()); err != nil {
		return err
	}
	if err := u.listChunks(ctx, manifest); err != nil {
		return err
	}
	c, err := a.catalog(ctx)
	if err != nil {
		return err
	}
	g := c.next(u.image.Origin)
	if err := u.reuse(ctx, c); err != nil {
		return err
	}
	if err := u.pack(ctx, g, manifest); err != nil {
		return err
	}

	x, entries := encode(u.entries, u.packs)
	if err := a.bucket.Put(ctx, a.objectKey(g, entriesSuffix), entries); err != nil {
		return err
	}
	if err := putRecord(ctx, a.bucket, a.objectKey(g, indexSuffix), x); err != nil {
		return err
	}
	usable, err := a.usable(ctx, x.Packs)
	if err != nil {
		return err
	}
	if at := slices.IndexFunc(x.Packs, func(p packUse) bool { return !usable[p.Name] }); at >= 0 {
		return fmt.Errorf("pack %s was retired or lost during the upload", x.Packs[at].Name)
	}
	return putRecord(ctx, a.bucket, a.objectKey(g, rootSuffix), u.image)
}

func (u *Upload) listChunks(ctx context.Context, manifest *image.Manifest) error {
	if u.entries != nil {
		return nil
	}
	var entries []entry
	distinct := func() {
		slices.SortFunc(entries, func(a, b entry) int { return compareDigests(a.digest, b.digest) })
		entries = slices.Compact(entries)
	}
	limit := 1 << 16 // a vast image may repeat a few chunks
	err := manifest.Walk(ctx, func(_ int64, digest image.Digest) error {
		if entries = append(entries, entry{digest: digest}); len(entries) >= limit {
			distinct()
			limit = max(limit, 2*len(entries))
		}
		return nil
	})
	if distinct(); err == nil {
		u.entries = entries
		u.total.Store(int64(len(entries)))
	}
	return err
}

// reuse keeps what earlier attempts have stored, and finds more in the images that are most like this one.
func (u *Upload) reuse(ctx context.Context, c *catalog) error {
	a := u.archive
	complete, err := a.complete(ctx, c, anyOrigin)
	if err != nil {
		return err
	}
	retirements, err := a.retirements(ctx)
	if err != nil {
		return err
	}
	bases, offered := mostAlike(complete, sketchOf(u.entries), retirements.packs()), slices.Clone(u.packs)
	for _, base := range bases {
		offered = append(offered, base.index.Packs...)
	}
	usable, err := a.usable(ctx, offered)
	if err != nil {
		return err
	}

	u.done.Store(0)
	for i := range u.entries {
		if e := &u.entries[i]; e.length > 0 && usable[u.packs[e.pack].Name] {
			u.done.Add(1)
		} else {
			e.length = 0
		}
	}
	positions := map[string]uint32{}
	for i, p := range u.packs {
		positions[p.Name] = uint32(i)
	}
	for _, base := range bases {
		if u.done.Load() == u.total.Load() {
			break
		}
		err := a.eachEntry(ctx, base.generation, base.index, func(found entry) {
			p := base.index.Packs[found.pack]
			if at, needed := search(u.entries, found.digest); needed && u.entries[at].length == 0 && usable[p.Name] {
				if _, known := positions[p.Name]; !known {
					positions[p.Name], u.packs = uint32(len(u.packs)), append(u.packs, p)
				}
				found.pack = positions[p.Name]
				u.entries[at] = found
				u.done.Add(1)
			}
		})
		if err != nil && !unreadable(err) {
			return err
		}
	}
	return nil
}

// mostAlike returns the images that share most of a sketch. Those that name a retired pack are counted apart, so that
// they do not crowd out one that has been repacked already.
func mostAlike(images map[string]stored, sketch []uint64, retired map[string]bool) (alike []stored) {
	shared := map[string]int{}
	for origin, s := range images {
		for _, key := range s.index.Sketch {
			if slices.Contains(sketch, key) {
				shared[origin]++
			}
		}
	}
	taken := map[bool]int{}
	for _, origin := range slices.SortedFunc(maps.Keys(shared), func(a, b string) int { return cmp.Or(shared[b]-shared[a], cmp.Compare(a, b)) }) {
		if outdated := images[origin].index.namesAny(retired); taken[outdated] < baseLimit {
			taken[outdated], alike = taken[outdated]+1, append(alike, images[origin])
		}
	}
	return alike
}

// pack writes the chunks that are nowhere yet, in the image's order.
func (u *Upload) pack(ctx context.Context, g generation, manifest *image.Manifest) error {
	a, queued := u.archive, make([]bool, len(u.entries))
	var window, packed []int // positions in u.entries
	var lengths []uint32
	var data []byte

	write := func() error {
		name := fmt.Sprintf("%s.%d", g, len(u.packs))
		if err := a.bucket.Put(ctx, a.key(packsFolder, name), data); err != nil {
			return err
		}
		offset := uint32(0)
		for i, at := range packed {
			u.entries[at] = entry{u.entries[at].digest, uint32(len(u.packs)), offset, lengths[i]}
			offset += lengths[i]
		}
		u.done.Add(int64(len(packed)))
		u.packs = append(u.packs, packUse{Name: name, Size: int64(len(data))})
		packed, lengths, data = packed[:0], lengths[:0], data[:0]
		return nil
	}
	fetch := func() error {
		stored := make([][]byte, len(window))
		err := each(ctx, window, func(ctx context.Context, i, at int) (err error) {
			stored[i], err = u.source.Stored(ctx, u.entries[at].digest)
			return err
		})
		for i := 0; i < len(window) && err == nil; i++ {
			packed, lengths, data = append(packed, window[i]), append(lengths, uint32(len(stored[i]))), append(data, stored[i]...)
			if len(data) >= a.packSize {
				err = write()
			}
		}
		window = window[:0]
		return err
	}

	err := manifest.Walk(ctx, func(_ int64, digest image.Digest) error {
		if at, _ := search(u.entries, digest); u.entries[at].length == 0 && !queued[at] {
			queued[at], window = true, append(window, at)
		}
		if len(window) < min(fetchWindow, windowBytes/manifest.ChunkSize()) {
			return nil
		}
		return fetch()
	})
	if err == nil {
		err = fetch()
	}
	if err == nil && len(data) > 0 {
		err = write()
	}
	return err
}
