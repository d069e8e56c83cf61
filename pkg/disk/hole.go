package disk

// holeFinder is a [File] whose file system tells where its data is, or that wraps one that may.
type holeFinder interface{ holeAt(off int64) int64 }

// HoleAt returns how many bytes from off on are known to be a hole, without reading them. Only the files of [Dir] on
// Linux know any, also through a [Disk].
func HoleAt(f File, off int64) int64 {
	if h, ok := f.(holeFinder); ok {
		return h.holeAt(off)
	}
	return 0
}

func (f *diskFile) holeAt(off int64) int64 { return HoleAt(f.File, off) }
