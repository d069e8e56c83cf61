package prefetch

import (
	"slices"
	"sort"
	"sync"
)

// Cursor says how much of a profile a reader has. The zero Cursor has nothing.
type Cursor struct {
	// Origin identifies one Profile value. Copies of a profile count their versions apart.
	Origin  uint64
	Version uint64
}

func (c Cursor) versionIn(origin uint64) uint64 {
	if c.Origin != origin {
		return 0
	}
	return c.Version
}

// Update holds the hints that take a reader from version From of a profile to the cursor To. A chunk may appear
// more than once, and then the last hint is the newest. The zero Update says nothing.
type Update struct {
	From  uint64
	To    Cursor
	Hints []Hint
}

// View is a reader's cache of the segments of a profile that have reached one threshold. A view can answer other
// readers in the profile's place. Its zero value is empty, and it is safe for concurrent use.
type View struct {
	mu       sync.Mutex
	at       Cursor
	hints    []Hint   // in the order of arrival
	versions []uint64 // of the update that brought each hint
}

// Cursor returns what the view has.
func (v *View) Cursor() Cursor {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.at
}

// Merge adds an update and reports whether it brought hints. An update that would leave a gap is dropped, and a
// complete one from another origin replaces what the view had.
func (v *View) Merge(update Update) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if update.To.Origin != v.at.Origin {
		if update.To.Origin == 0 || update.From != 0 {
			return false
		}
		v.at, v.hints, v.versions = Cursor{Origin: update.To.Origin}, nil, nil
	}
	if update.From > v.at.Version || update.To.Version <= v.at.Version {
		return false
	}
	v.at = update.To
	v.hints = append(v.hints, update.Hints...)
	v.versions = append(v.versions, slices.Repeat([]uint64{update.To.Version}, len(update.Hints))...)
	return len(update.Hints) > 0
}

// Since returns the hints that a reader at the cursor lacks. They are shared, and must not be changed.
func (v *View) Since(have Cursor) Update {
	v.mu.Lock()
	defer v.mu.Unlock()
	from := have.versionIn(v.at.Origin)
	first := sort.Search(len(v.versions), func(i int) bool { return v.versions[i] > from })
	return Update{From: from, To: v.at, Hints: slices.Clip(v.hints[first:])}
}
