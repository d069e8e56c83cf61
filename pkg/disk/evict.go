package disk

// evicter is a [File] that has a page cache, or wraps one that may.
type evicter interface{ evict(off, n int64) }

// Evict is [File.DropCache] for a range, and only advice: it changes no contents and promises nothing. It has an effect
// on the files of [Dir], also through a [Disk], whose modelled page cache ignores it.
func Evict(f File, off, n int64) {
	if e, ok := f.(evicter); ok && n > 0 {
		e.evict(off, n)
	}
}

func (f *diskFile) evict(off, n int64) { Evict(f.File, off, n) }
