package nvcache

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/pkg/disk"
)

// The kernel reads whole pages, so a sector that the drive refuses makes its page unreadable. The drive also refuses reads
// during an outage, which passes. This file reads around the first, and tells it from the second.

const (
	// maxBadPages is how near to a bad page there must be a readable one, on each side. Anything wider is an outage.
	maxBadPages = 8
	// A page's data is given up only after it has been found bad so many times, with this pause between them.
	confirmations     = 8
	confirmationPause = 250 * time.Millisecond
)

// errUnreadable means that the drive refuses data which may yet be sound. It is not [ErrCorrupt].
var errUnreadable = fmt.Errorf("the drive refuses to read the write cache: %w", syscall.EIO)

func isRefusal(err error) bool { return errors.Is(err, syscall.EIO) }

func pageStart(off int64) int64 { return off &^ (blockSize - 1) }

// A pageCheck examines the page at an offset, whose read was refused. It reports whether the page is bad or has become
// readable, and fails during an outage.
type pageCheck func(f disk.File, page int64) (bad bool, _ error)

// pageReader reads a file around its unreadable pages.
type pageReader struct {
	file disk.File
	// Without these two, each refusal is taken as it comes.
	check pageCheck
	bad   map[int64]bool // by offset; these are not read again, since a drive may take seconds to refuse
}

func checkedReader(f disk.File, check pageCheck) pageReader {
	return pageReader{file: f, check: check, bad: map[int64]bool{}}
}

// read fills p, except for the parts that it returns.
func (r pageReader) read(p []byte, off int64) (unreadable []span, _ error) {
	size := int64(len(p))
	if !r.knownBad(off, size) {
		if err := readFull(r.file, p, off); !isRefusal(err) {
			return nil, err
		}
	}
	for at := int64(0); at < size; {
		end := min(size, pageStart(off+at)+blockSize-off)
		ok, err := r.readInPage(p[at:end], off+at)
		if err != nil {
			return nil, err
		}
		if !ok {
			unreadable = extend(unreadable, span{at, end})
		}
		at = end
	}
	return unreadable, nil
}

func (r pageReader) knownBad(off, n int64) bool {
	for page := range r.bad {
		if page < off+n && off < page+blockSize {
			return true
		}
	}
	return false
}

func (r pageReader) readInPage(p []byte, off int64) (ok bool, _ error) {
	page := pageStart(off)
	if r.bad[page] {
		return false, nil
	}
	if err := readFull(r.file, p, off); !isRefusal(err) {
		return true, err
	}
	if r.check == nil {
		return false, nil
	}
	bad, err := r.check(r.file, page)
	switch {
	case err != nil:
		return false, err
	case bad:
		r.bad[page] = true
		return false, nil
	}
	return true, readFull(r.file, p, off)
}

func probe(f disk.File, off int64) error { return readFull(f, make([]byte, disk.SectorSize), off) }

// checkPage is the [pageCheck] for the log and the files beside it. A page is bad if the drive refuses it between two
// reads that it answers, and pages near it are readable.
func (l *log) checkPage(f disk.File, page int64) (bad bool, _ error) {
	// The neighbours come first, so that a plain outage drops nothing from the page cache.
	if err := probeNeighbours(f, page); err != nil {
		return false, err
	}
	if err := l.probeDrive(); err != nil {
		return false, err
	}
	if err := probe(f, page); !isRefusal(err) {
		return false, err
	}
	return true, l.probeDrive()
}

// confirmPage returns the [pageCheck] that must pass before data is given up.
func (l *log) confirmPage(clock disk.Clock) pageCheck {
	return func(f disk.File, page int64) (bool, error) {
		for i := range confirmations {
			if i > 0 {
				clock.Sleep(confirmationPause)
			}
			if bad, err := l.checkPage(f, page); err != nil || !bad {
				return false, err
			}
		}
		return true, nil
	}
}

// probeNeighbours fails unless each side of a page has a readable one, or the file's end, within maxBadPages.
func probeNeighbours(f disk.File, page int64) error {
	size, err := f.Size()
	if err != nil {
		return err
	}
	for _, step := range []int64{-blockSize, blockSize} {
		for i := int64(1); page+i*step >= 0 && page+i*step < size && probe(f, page+i*step) != nil; i++ {
			if i == maxBadPages {
				return fmt.Errorf("%w, for more than %d pages around offset %d", errUnreadable, maxBadPages, page)
			}
		}
	}
	return nil
}

// probeDrive fails unless the drive itself answers a read. The pages before the ring are never holes and never stay dirty,
// so the kernel cannot answer in its place.
func (l *log) probeDrive() error {
	if err := l.file.DropCache(); err != nil {
		return err
	}
	for off := int64(0); off < ringStart; off += blockSize {
		if probe(l.file, off) == nil {
			return nil
		}
	}
	return fmt.Errorf("%w, even its labels", errUnreadable)
}
