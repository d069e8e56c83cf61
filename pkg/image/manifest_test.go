package image

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// pages holds plain pages, as a cache would.
type pages struct {
	plain map[Digest][]byte
	gets  int
}

func newPages() *pages { return &pages{plain: map[Digest][]byte{}} }

func (s *pages) put(_ context.Context, d Digest, stored []byte) (err error) {
	s.plain[d], err = Decode(d, stored)
	return err
}

func (s *pages) get(_ context.Context, d Digest) ([]byte, error) {
	s.gets++
	if plain, ok := s.plain[d]; ok {
		return plain, nil
	}
	return nil, errMissing
}

func (s *pages) add(plain []byte) Digest {
	s.plain[Sum(plain)] = plain
	return Sum(plain)
}

var errMissing = errors.New("no such page")

func (s *pages) build(ctx context.Context, t rapid.TB, chunkSize int, size int64, chunks map[int64]Digest) *Manifest {
	t.Helper()
	b, err := NewBuilder(chunkSize, s.put)
	if err != nil {
		t.Fatal(err)
	}
	for _, index := range slices.Sorted(maps.Keys(chunks)) {
		if err := b.Add(ctx, index, chunks[index]); err != nil {
			t.Fatal(err)
		}
	}
	root, err := b.Finish(ctx, size)
	if err != nil {
		t.Fatal(err)
	}
	m, err := OpenManifest(ctx, root, s.get)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestManifestVector(t *testing.T) {
	a, zero := Sum([]byte("a")), Digest{}
	leaf := Sum(slices.Concat([]byte("PLMF\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"), zero[:], a[:]))
	root := Sum(slices.Concat([]byte("PLMF\x01\x01\x12\x00\x00\x00\x00\x40\x00\x00\x00\x00"), leaf[:], zero[:], leaf[:]))
	m := newPages().build(t.Context(), t, 256<<10, 1<<30, map[int64]Digest{1: a, 1500: zero, 2049: a})
	if m.digest != root || root.String() != "blake3:1c8dce0de4c63e8da479b64a3dd1f537d95b0982b9c5a8a708b594f6722c9362" {
		t.Fatalf("the image is %s, and by the format's definition %s", m.digest, root)
	}
}

func TestManifestMatchesAMap(t *testing.T) {
	ctx := t.Context()
	rapid.Check(t, func(t *rapid.T) {
		near := func(limit int64) *rapid.Generator[int64] { // favours the edges of pages
			return rapid.Custom(func(t *rapid.T) int64 {
				edge := span(rapid.IntRange(0, 3).Draw(t, "level")) * rapid.Int64Range(0, 16).Draw(t, "entry")
				return min(max(edge+rapid.Int64Range(-2, 2).Draw(t, "step"), 0), limit)
			})
		}
		chunkSize := MinChunkSize << rapid.IntRange(0, 10).Draw(t, "shift")
		count := max(near(MaxSize/int64(chunkSize)).Draw(t, "count"), 1)
		size := count*int64(chunkSize) - SectorSize*rapid.Int64Range(0, 7).Draw(t, "short")
		digests := rapid.SampledFrom([]Digest{{}, Sum([]byte("a")), Sum([]byte("b"))})
		model := rapid.MapOf(near(count-1), digests).Draw(t, "chunks")

		s := newPages()
		m := s.build(ctx, t, chunkSize, size, model)
		if m.Size() != size || m.ChunkSize() != chunkSize || m.Chunks() != count || s.gets != 1 {
			t.Fatalf("opened as %d bytes in %d chunks of %d, with %d reads", m.Size(), m.Chunks(), m.ChunkSize(), s.gets)
		}
		maps.DeleteFunc(model, func(_ int64, d Digest) bool { return d.IsZero() })
		if other := newPages().build(ctx, t, chunkSize, size, model); other.digest != m.digest {
			t.Fatal("adding zero chunks changed the digest")
		}
		data := slices.Sorted(maps.Keys(model))

		for _, index := range append(rapid.SliceOf(near(count-1)).Draw(t, "probes"), data...) {
			if d, err := m.Lookup(ctx, index); err != nil || d != model[index] {
				t.Fatalf("chunk %d is %s, %v", index, d, err)
			}
			at, _ := slices.BinarySearch(data, index)
			zeros := append(data[at:len(data):len(data)], count)[0] - index
			if run, err := m.ZeroRun(ctx, index); err != nil || run > zeros || run < min(zeros, 1) {
				t.Fatalf("run of %d at %d, where there are %d zeros: %v", run, index, zeros, err)
			}
		}

		var walked []int64
		visited := map[Digest]bool{}
		m.get = func(ctx context.Context, d Digest) ([]byte, error) {
			if !visited[d] {
				t.Fatalf("page %s is read before its visit", d)
			}
			return s.get(ctx, d)
		}
		err := m.Walk(ctx, func(index int64, d Digest) error {
			if index < 0 {
				visited[d] = true
			} else if walked = append(walked, index); d != model[index] {
				t.Fatalf("walk has %s at %d", d, index)
			}
			return nil
		})
		if err != nil || !slices.Equal(walked, data) || len(visited) != len(s.plain) {
			t.Fatalf("walked %v and %d of %d pages: %v", walked, len(visited), len(s.plain), err)
		}
	})
}

func TestWalkVisitsRepeatsEachTime(t *testing.T) {
	chunks := map[int64]Digest{}
	for index := range int64(3 * fanout) {
		chunks[index] = Sum([]byte("same"))
	}
	s := newPages()
	m := s.build(t.Context(), t, MinChunkSize, 3*fanout*MinChunkSize, chunks)
	var pageVisits, next int64
	err := m.Walk(t.Context(), func(index int64, _ Digest) error {
		if index < 0 {
			pageVisits++
		} else if next++; index != next-1 {
			return fmt.Errorf("chunk %d is out of turn", index)
		}
		return nil
	})
	if err != nil || len(s.plain) != 2 || pageVisits != 4 || next != 3*fanout {
		t.Fatalf("%d pages stored, %d visited, %d chunks: %v", len(s.plain), pageVisits, next, err)
	}
}

func TestHugeSparseImage(t *testing.T) {
	ctx, s := t.Context(), newPages()
	last := int64(1<<40/(256<<10) - 1)
	m := s.build(ctx, t, 256<<10, 1<<40, map[int64]Digest{last: Sum([]byte("a"))})
	if run, err := m.ZeroRun(ctx, 5); len(s.plain) != 3 || run != 3*span(2)-5 || s.gets != 1 || err != nil {
		t.Errorf("%d pages; a run of %d after %d reads, %v", len(s.plain), run, s.gets, err)
	}
	if n := testing.AllocsPerRun(10, func() { _, _ = m.Lookup(ctx, last) }); n != 0 {
		t.Errorf("a lookup allocates %v times", n)
	}
	for _, index := range []int64{-1, last + 1} {
		if _, err := m.Lookup(ctx, index); err == nil {
			t.Errorf("chunk %d was found", index)
		}
	}
	clear(s.plain)
	if _, err := m.Lookup(ctx, last); !errors.Is(err, errMissing) || errors.Is(err, ErrCorrupt) {
		t.Errorf("with a page missing: %v", err)
	}
}

func TestBuilderRefusals(t *testing.T) {
	ctx, a := t.Context(), Sum([]byte("a"))
	for _, chunkSize := range []int{-4096, 0, 2048, 5000, 2 * MaxChunkSize} {
		if _, err := NewBuilder(chunkSize, nil); err == nil {
			t.Errorf("chunk size %d was accepted", chunkSize)
		}
	}
	b, _ := NewBuilder(MinChunkSize, newPages().put)
	if err := b.Add(ctx, 5, a); err != nil {
		t.Fatal(err)
	}
	for _, index := range []int64{-1, 4, 5, MaxSize / MinChunkSize} {
		if b.Add(ctx, index, a) == nil {
			t.Errorf("index %d was accepted", index)
		}
	}
	for _, size := range []int64{-512, 0, 5 * MinChunkSize, 1<<20 + 1, MaxSize + 512} {
		if _, err := b.Finish(ctx, size); err == nil {
			t.Errorf("size %d was accepted", size)
		}
	}
	if _, err := b.Finish(ctx, 1<<20); err != nil || b.Add(ctx, 6, a) == nil {
		t.Errorf("Finish failed, or Add worked after it: %v", err)
	}

	failure := errMissing
	b, _ = NewBuilder(MinChunkSize, func(context.Context, Digest, []byte) error { return failure })
	_, _ = b.Add(ctx, 0, a), b.Add(ctx, fanout, a)
	failure = nil
	if _, err := b.Finish(ctx, 1<<30); !errors.Is(err, errMissing) {
		t.Errorf("Finish after a failed put: %v", err)
	}
}

// explore uses a manifest in every way, and returns the first error.
func explore(ctx context.Context, root Digest, get GetFunc) error {
	m, err := OpenManifest(ctx, root, get)
	if err != nil {
		return err
	}
	for _, index := range []int64{0, m.Chunks() / 2, m.Chunks() - 1} {
		if run, err := m.ZeroRun(ctx, index); err != nil {
			return err
		} else if run < 0 || index+run > m.Chunks() {
			return fmt.Errorf("a run of %d at %d", run, index)
		}
	}
	return m.Walk(ctx, func(index int64, d Digest) error {
		if index < 0 {
			return nil
		}
		if found, err := m.Lookup(ctx, index); err != nil || found != d {
			return fmt.Errorf("the walk and a lookup disagree on chunk %d", index)
		}
		return nil
	})
}

// malformed returns pairs of a root and the page that all its entries lead to.
func malformed() map[string][2][]byte {
	a, shape := Sum([]byte("a")), geometry{size: (fanout + 1) * MinChunkSize, chunkShift: 12}
	one, two := a[:], bytes.Repeat(a[:], 2)
	root, leaf := page{1, shape, two}.marshal(), page{entries: one}.marshal()
	with := func(p []byte, at int, b byte) []byte { return slices.Concat(p[:at], []byte{b}, p[at+1:]) }
	return map[string][2][]byte{
		"no header":            {root[:10], leaf},
		"data as the root":     {noise(1, 4096), leaf},
		"version 0":            {with(root, 4, 0), leaf},
		"level too low":        {with(root, 5, 0), leaf},
		"level too high":       {with(root, 5, 200), leaf},
		"chunk size":           {with(root, 6, 255), leaf},
		"reserved byte":        {with(root, 7, 1), leaf},
		"part of a sector":     {with(root, 8, 1), leaf},
		"negative size":        {with(root, 15, 0x80), leaf},
		"part of an entry":     {root[:len(root)-1], leaf},
		"root past the end":    {slices.Concat(root, one), leaf},
		"trailing zero":        {page{1, shape, slices.Concat(one, make([]byte, 32))}.marshal(), leaf},
		"leaf as the root":     {leaf, leaf},
		"root below itself":    {root, root},
		"page below itself":    {root, page{level: 1, entries: one}.marshal()},
		"empty leaf":           {root, page{}.marshal()},
		"leaf past the end":    {root, page{entries: two}.marshal()},
		"leaf with a geometry": {root, page{0, shape, one}.marshal()},
		"overfull leaf":        {root, page{entries: bytes.Repeat(one, fanout+1)}.marshal()},
	}
}

func explorePair(ctx context.Context, root, child []byte) error {
	s := newPages()
	return explore(ctx, s.add(root), func(ctx context.Context, d Digest) ([]byte, error) {
		if s.gets > 0 {
			return child, nil
		}
		return s.get(ctx, d)
	})
}

func TestMalformedPages(t *testing.T) {
	cases := malformed()
	for name, pair := range cases {
		if err := explorePair(t.Context(), pair[0], pair[1]); !errors.Is(err, ErrCorrupt) {
			t.Errorf("%s: %v", name, err)
		}
	}
	root, leaf := cases["empty leaf"][0], cases["no header"][1]
	if err := explorePair(t.Context(), root, leaf); err != nil {
		t.Errorf("the pages that the others are made from: %v", err)
	}
	root[4]++
	if err := explorePair(t.Context(), root, leaf); !errors.Is(err, errors.ErrUnsupported) || errors.Is(err, ErrCorrupt) {
		t.Errorf("a newer version: %v", err)
	}
}

func FuzzManifest(f *testing.F) {
	for _, pair := range malformed() {
		f.Add(pair[0], pair[1])
	}
	f.Fuzz(func(t *testing.T, root, child []byte) {
		err := explorePair(t.Context(), root, child)
		if err != nil && !errors.Is(err, ErrCorrupt) && !errors.Is(err, errors.ErrUnsupported) {
			t.Fatal(err)
		}
	})
}
