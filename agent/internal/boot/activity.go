package boot

import "time"

const (
	// longQuiet without a read of a new chunk ends a guest's boot. It outlasts the longest usual menus of boot loaders:
	// those of Windows, and of GRUB after a failed boot, wait for 30 s.
	longQuiet = 40 * time.Second

	// Programs look at a disk before its guest starts. qemu-img and libvirt read its header, which the kernel's
	// read-ahead widens to headerBytes at most. blkid looks for signatures within edgeBytes of either end.
	headerBytes = 256 << 10
	edgeBytes   = 5 << 20
	// Neither counts for more than one part in edgeShare of a small image.
	edgeShare = 32
	// probePause separates a probe from the guest. A guest starts at the edges too, but goes on from there at once.
	probePause = 500 * time.Millisecond
)

// activity tells from an instance's first reads of chunks when its guest began to boot, and when it fell quiet.
type activity struct {
	chunks, header, edge int64 // counts of chunks

	// used says that more than the header has been read, and begun that more than the edges have.
	used, begun bool
	// first is the start of the latest run of reads, and stays once the guest has begun. last is when the latest read
	// was answered, and stays once a long quiet has followed it.
	first, last time.Time
	fellQuiet   bool
	waits       int // reads that have yet to be answered
}

func newActivity(chunks int64, chunkSize int) activity {
	span := func(bytes int64) int64 { return min((bytes-1)/int64(chunkSize)+1, chunks/edgeShare) }
	return activity{chunks: chunks, header: span(headerBytes), edge: span(edgeBytes)}
}

func (a *activity) read(index int64, at time.Time) {
	a.fellQuiet = a.quiet(at)
	if !a.begun && a.silence(at) >= probePause {
		a.first = at
	}
	a.used = a.used || index >= a.header
	a.begun = a.begun || index >= a.edge && index < a.chunks-a.edge
	a.answered(at)
}

func (a *activity) answered(at time.Time) {
	if !a.fellQuiet && at.After(a.last) {
		a.last = at
	}
}

// silence returns for how long the instance has not read. One that waits for a chunk is not silent.
func (a *activity) silence(now time.Time) time.Duration {
	if a.waits > 0 {
		return 0
	}
	return now.Sub(a.last)
}

func (a *activity) quiet(now time.Time) bool {
	return a.fellQuiet || a.begun && a.silence(now) >= longQuiet
}
