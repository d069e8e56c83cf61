package archive

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/paceline-io/paceline/pkg/image"
)

// An entry in the bucket, little-endian:
//
//	0  32  the digest of a chunk or of a manifest's page
//	32  4  its pack, as a position in the index's list
//	36  4  its offset in the pack
//	40  4  the length of its stored form
const (
	entrySize      = 44
	entriesPerPage = 1024
	// sketchSize is how many digests stand for an image when images are compared.
	sketchSize = 64
)

// entry says where a chunk is. Its length is 0 while it is nowhere.
type entry struct {
	digest               image.Digest
	pack, offset, length uint32
}

func compareDigests(a, b image.Digest) int { return slices.Compare(a[:], b[:]) }

// search returns the position of a digest in sorted entries.
func search(entries []entry, digest image.Digest) (int, bool) {
	return slices.BinarySearchFunc(entries, digest, func(e entry, d image.Digest) int { return compareDigests(e.digest, d) })
}

// index describes a generation's entries, which are sorted by digest and read a page at a time. It is read-only.
type index struct {
	Packs   []packUse `json:"packs"`
	Entries int       `json:"entries"`
	Pages   []pageRef `json:"pages"`
	// Sketch has the keys of the first entries. Digests are random, so images with many chunks in common share some.
	Sketch []uint64 `json:"sketch"`
}

// packUse is a pack, with the bytes that an image needs of it.
type packUse struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
	Used int64  `json:"used"`
}

type pageRef struct {
	First image.Digest `json:"first"`
	Sum   image.Digest `json:"sum"`
}

func sketchOf(entries []entry) (keys []uint64) {
	for _, e := range entries[:min(len(entries), sketchSize)] {
		keys = append(keys, e.digest.Key())
	}
	return keys
}

// encode returns the index and the object of sorted entries. Packs that no entry names are left out.
func encode(entries []entry, packs []packUse) (x *index, object []byte) {
	x, object = &index{Entries: len(entries), Sketch: sketchOf(entries)}, make([]byte, 0, len(entries)*entrySize)
	positions := map[uint32]uint32{}
	for page := range slices.Chunk(entries, entriesPerPage) {
		start := len(object)
		for _, e := range page {
			at, named := positions[e.pack]
			if !named {
				at = uint32(len(x.Packs))
				positions[e.pack], x.Packs = at, append(x.Packs, packUse{Name: packs[e.pack].Name, Size: packs[e.pack].Size})
			}
			x.Packs[at].Used += int64(e.length)
			object = append(object, e.digest[:]...)
			for _, field := range [...]uint32{at, e.offset, e.length} {
				object = binary.LittleEndian.AppendUint32(object, field)
			}
		}
		x.Pages = append(x.Pages, pageRef{First: page[0].digest, Sum: image.Sum(object[start:])})
	}
	return x, object
}

func (x *index) namesAny(packs map[string]bool) bool {
	return slices.ContainsFunc(x.Packs, func(p packUse) bool { return packs[p.Name] })
}

func (x *index) valid() bool {
	return x != nil && x.Entries > 0 && len(x.Pages) == (x.Entries-1)/entriesPerPage+1 &&
		!slices.ContainsFunc(x.Packs, func(p packUse) bool { return !namePattern.MatchString(p.Name) })
}

func (a *Archive) index(ctx context.Context, g generation) (*index, error) {
	return a.indexes.get(ctx, g, func() (*index, error) {
		x, err := getRecord[*index](ctx, a.bucket, a.objectKey(g, indexSuffix))
		if err == nil && !x.valid() {
			err = damaged(a.objectKey(g, indexSuffix))
		}
		return x, err
	})
}

// readPages returns the entries of some pages, from the given one on.
func (a *Archive) readPages(ctx context.Context, g generation, x *index, first, count int) ([]entry, error) {
	key, start := a.objectKey(g, entriesSuffix), first*entriesPerPage
	length := min(count*entriesPerPage, x.Entries-start)
	return reread(func() ([]entry, error) {
		object, err := a.bucket.GetRange(ctx, key, int64(start)*entrySize, int64(length)*entrySize)
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, damaged(key)
		} else if err != nil {
			return nil, err
		}
		entries := make([]entry, 0, length)
		for page := range slices.Chunk(object, entriesPerPage*entrySize) {
			if image.Sum(page) != x.Pages[first+len(entries)/entriesPerPage].Sum {
				return nil, damaged(key)
			}
			for raw := range slices.Chunk(page, entrySize) {
				le := binary.LittleEndian
				entries = append(entries, entry{image.Digest(raw), le.Uint32(raw[32:]), le.Uint32(raw[36:]), le.Uint32(raw[40:])})
			}
		}
		if slices.ContainsFunc(entries, func(e entry) bool { return !x.contains(e) }) {
			return nil, damaged(key)
		}
		return entries, nil
	})
}

// contains reports whether an entry lies within one of the index's packs.
func (x *index) contains(e entry) bool {
	return int(e.pack) < len(x.Packs) && e.length > 0 && e.length <= image.MaxStoredSize && int64(e.offset)+int64(e.length) <= x.Packs[e.pack].Size
}

// eachEntry visits all entries of a generation, and leaves the cache of pages as it is.
func (a *Archive) eachEntry(ctx context.Context, g generation, x *index, visit func(entry)) error {
	const pagesPerRead = 64
	for first := 0; first < len(x.Pages); first += pagesPerRead {
		entries, err := a.readPages(ctx, g, x, first, pagesPerRead)
		if err != nil {
			return err
		}
		for _, e := range entries {
			visit(e)
		}
	}
	return nil
}

// location is a chunk's stored form in the bucket. Its length is 0 if there is none.
type location struct {
	pack           string
	offset, length int64
}

// locate looks a chunk up in one generation.
func (a *Archive) locate(ctx context.Context, g generation, digest image.Digest) (location, error) {
	x, err := a.index(ctx, g)
	if err != nil {
		return location{}, err
	}
	number, isFirst := slices.BinarySearchFunc(x.Pages, digest, func(p pageRef, d image.Digest) int { return compareDigests(p.First, d) })
	if !isFirst {
		number--
	}
	if number < 0 {
		return location{}, nil
	}
	sum := x.Pages[number].Sum
	page, err := a.pageReads.do(ctx, g.String()+sum.Hex(), func() (page []entry, err error) {
		page, cached := a.pages.Get(sum)
		if !cached {
			if page, err = a.readPages(ctx, g, x, number, 1); err == nil {
				a.pages.Add(sum, page)
			}
		}
		return page, err
	})
	at, found := search(page, digest)
	if !found || !x.contains(page[at]) { // another generation may have cached the page
		return location{}, err
	}
	return location{x.Packs[page[at].pack].Name, int64(page[at].offset), int64(page[at].length)}, nil
}
