package overlay

// Content is what a run of a volume holds.
type Content int

// The sorts of runs.
const (
	// Base was never written.
	Base Content = iota
	// Zeros were trimmed or zeroed, and take no space.
	Zeros
	// Data was written. It may be damaged.
	Data
)

// Content returns the length, at most limit, of a run at off that is all of one sort. The next may be of the same.
func (o *Overlay) Content(off, limit int64) (n int64, _ Content, err error) {
	if off >= 0 && off < o.Size() {
		limit = min(limit, o.Size()-off)
	}
	if err := o.check(off, limit); err != nil || limit == 0 {
		return 0, Base, err
	}
	if !o.touched.Load() {
		return limit, Base, nil
	}
	n, cached, err := o.volume.Extent(off, limit)
	if err != nil {
		return 0, Base, err
	}
	if cached { // zeros that have left the cache meanwhile count as data
		n, zero, err := o.volume.Zeroed(off, n)
		if zero {
			return n, Zeros, err
		}
		return n, Data, err
	}
	switch n, kind, err := o.files.sectors.run(off, n, nil); kind {
	case unwritten:
		return n, Base, err
	case zeroed:
		return n, Zeros, err
	default:
		return n, Data, err
	}
}

// Extent is Content that tells only whether the run was written. Zeroed sectors were.
func (o *Overlay) Extent(off, limit int64) (n int64, written bool, err error) {
	n, content, err := o.Content(off, limit)
	return n, content != Base, err
}

// IsAll reports whether a range is known to be all of one sort.
func (o *Overlay) IsAll(want Content, off, n int64) bool { return isAll(o.Content, want, off, n) }

func isAll(contentOf func(off, limit int64) (int64, Content, error), want Content, off, n int64) bool {
	for end := off + n; off < end; off += n {
		var content Content
		var err error
		if n, content, err = contentOf(off, end-off); err != nil || n == 0 || content != want {
			return false
		}
	}
	return true
}

// KnownUnwritten reports whether none of a range has been written or zeroed. It is for a caller that must not wait for the
// drive, and reports false if the answer needs a part of the map that is not there.
func (o *Overlay) KnownUnwritten(off, n int64) bool {
	if o.check(off, n) != nil {
		return false
	}
	if !o.touched.Load() {
		return true
	}
	// Writes only ever move from the cache to the files, so looking in this order misses none.
	none, _ := span{off, off + n}.all(false, func(off, limit int64) (int64, bool, error) {
		n, cached, err := o.volume.Extent(off, limit)
		if cached || err != nil {
			return n, cached, err
		}
		n, kind, _ := o.files.sectors.runInMemory(off, n, nil)
		return n, n == 0 || kind != unwritten, nil
	})
	return none
}
