package nvcache

import (
	"slices"

	"github.com/paceline-io/paceline/pkg/disk"
)

// To write part of a page, the kernel must first read it. So an unreadable page takes only a write of all of it, which
// also lets the drive replace its sectors. An append can do that for the page where it ends, whose rest is free. The page
// where it starts holds earlier records, so the log leaves a gap there: a void write of which only the trailer is
// stored, at the start of the next page.

// nextPage returns the first position of the page after a position's.
func (l *log) nextPage(position int64) int64 {
	return position + blockSize - l.inRing(position)%blockSize
}

// store writes a record at the head, or behind a gap, and returns the checksums of its data.
func (l *log) store(r *record, data []byte) (sectorSums, error) {
	sums := l.encodeAtHead(r, data)
	err := l.writeAt(l.buffer, r.position)
	if isRefusal(err) {
		err = l.writePadded(l.buffer, r.position)
	}
	if !isRefusal(err) || l.inRing(r.position)%blockSize == 0 {
		return sums, err
	}
	if !l.hasRoomForGap(r.size()) {
		return nil, err
	}
	if err := l.appendGap(); err != nil {
		return nil, err
	}
	sums = l.encodeAtHead(r, data)
	return sums, l.writePadded(l.buffer, r.position)
}

// prepareToFill returns how many bytes of records fit in the ring. If the head's page is bad, it leaves the gap now. If the
// tail's is, that page does not count, since no record can be padded to its end.
func (l *log) prepareToFill() (space int64, _ error) {
	if l.splitsBadPage(l.head.Load()) && l.hasRoomForGap(0) {
		if err := l.appendGap(); err != nil {
			return 0, err
		}
	}
	space = l.ring.Load() - l.used()
	if tail := l.tail.Load(); l.splitsBadPage(tail) {
		space -= l.inRing(tail) % blockSize
	}
	return space, nil
}

// splitsBadPage reports whether a position lies in a bad page, other than at its start.
func (l *log) splitsBadPage(position int64) bool {
	off, _ := l.place(position, 0)
	if off == pageStart(off) || !isRefusal(probe(l.file, off)) {
		return false
	}
	bad, err := l.checkPage(l.file, pageStart(off))
	return bad && err == nil
}

// hasRoomForGap reports whether a gap, n more bytes and their padding are sure to fit.
func (l *log) hasRoomForGap(n int64) bool {
	return l.used()+blockSize+recordHeaderSize+n+blockSize <= l.ring.Load()
}

// appendGap moves the head out of its page.
func (l *log) appendGap() error {
	head := l.head.Load()
	gap := record{kind: kindWrite, flags: flagVoid, n: l.nextPage(head) - head - recordHeaderSize}
	l.stamp(&gap)
	if err := l.writePadded(gap.encodeHeader(nil), gap.trailerAt()); err != nil {
		return err
	}
	l.putReceipt(&gap)
	l.head.Store(gap.end())
	return nil
}

// writePadded is writeAt with zeros up to the end of the last page, unless the tail lies there.
func (l *log) writePadded(p []byte, position int64) error {
	end := position + int64(len(p))
	if padded := l.nextPage(end - disk.SectorSize); padded <= l.tail.Load()+l.ring.Load() {
		p = slices.Concat(p, make([]byte, padded-end))
	}
	return l.writeAt(p, position)
}

// gapAt returns the gap that starts at a position, if one does. It outranks a header there, which its page may have kept
// from an append that was never acknowledged. A gap that was stranded behind an earlier end of the log has an old salt,
// and is overwritten before the durable position passes its trailer.
func (p *replayer) gapAt(position int64) (gap record, ok bool, err error) {
	l := p.log
	at := l.nextPage(position)
	gap, ok, err = p.reader.decode(at)
	ok = ok && !gap.version1 // this sector is usually a guest's data, which can imitate a header of that version
	ok = ok && gap.position == position && gap.trailerAt() == at && gap.flags&flagVoid != 0 && gap.volume == ID{}
	return gap, ok && (gap.salt == l.salt || at < l.durable.Load()), err
}
