package nvcache

import (
	"cmp"
	"hash/crc32"
	"slices"

	"github.com/paceline-io/paceline/pkg/disk"
)

// recordReader reads records from a file or a ring.
type recordReader struct {
	readAt func(p []byte, position int64) (unreadable []span, _ error)
	file   ID
	// reach is the most data that a record can have.
	reach int64
	// current reports whether a sound header is one of this file's present records.
	current func(*record) bool

	sector [recordHeaderSize]byte
	buffer []byte
	// refusals counts the sectors that decode could not read.
	refusals int
}

// A reading is what was found of a record.
type reading struct {
	record
	header, trailer bool // which of them is sound
	// obscured says that neither was found, but that one may lie in an unreadable page.
	obscured bool

	data    []byte // good until the next read
	sums    sectorSums
	damaged []span // in data
	// unreadable are the parts of data that cannot be verified for an unreadable page. None of them is in damaged.
	unreadable []span
}

func (r *reading) found() bool { return r.header || r.trailer }

// decode returns the header or trailer that lies at a position, if one does.
func (rr *recordReader) decode(at int64) (record, bool, error) {
	if unreadable, err := rr.readAt(rr.sector[:], at); err != nil || unreadable != nil {
		rr.refusals += len(unreadable)
		return record{}, false, err
	}
	r, ok := decodeHeader(rr.sector[:])
	return r, ok && (r.version1 || r.file == rr.file) && rr.current(&r), nil
}

// read returns the record that starts at a position. One of its header and trailer is enough to find it.
func (rr *recordReader) read(position int64) (reading, error) {
	refusals := rr.refusals
	r, err := rr.find(position)
	r.obscured = !r.found() && rr.refusals > refusals
	if err != nil || !r.found() || r.kind != kindWrite || r.flags&flagVoid != 0 {
		return r, err
	}
	rr.buffer = slices.Grow(rr.buffer[:0], int(r.n))
	r.data = rr.buffer[:r.n]
	unreadable, err := rr.readAt(r.data, position+recordHeaderSize)
	if err != nil {
		return r, err
	}
	r.sums = sumSectors(r.data)
	switch {
	case r.version1 && unreadable != nil:
		r.unreadable = []span{{0, r.n}}
	case r.flags&flagMissing != 0, r.version1 && crc32.Checksum(r.data, castagnoli) != r.dataSum:
		r.damaged = []span{{0, r.n}}
	case !r.version1:
		r.unreadable = r.sums.wholeGroups(unreadable)
		r.damaged = without(r.sums.damagedGroups(r.groups), r.unreadable)
	}
	return r, nil
}

func (rr *recordReader) find(position int64) (reading, error) {
	header, ok, err := rr.decode(position)
	switch {
	case err != nil:
		return reading{}, err
	case !ok || header.position != position:
		return rr.findTrailer(position)
	case header.version1:
		return reading{record: header, header: true}, nil
	}
	trailer, ok, err := rr.decode(header.trailerAt())
	return reading{record: header, header: true, trailer: ok && trailer == header}, err
}

func (rr *recordReader) findTrailer(position int64) (reading, error) {
	first := position + recordHeaderSize
	for at := first; at <= first+rr.reach; at += disk.SectorSize {
		r, ok, err := rr.decode(at)
		if err != nil {
			return reading{}, err
		}
		if ok && !r.version1 && r.position == position && r.trailerAt() == at {
			return reading{record: r, trailer: true}, nil
		}
	}
	return reading{}, nil
}

// parts calls sound and lost for the parts of a write, in order, with their ranges in its data. What is unreadable
// counts as lost.
func (r *reading) parts(sound, lost func(span) error) error {
	var at int64
	bad := slices.Concat(r.damaged, r.unreadable)
	slices.SortFunc(bad, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	for _, d := range bad {
		if at < d.start {
			if err := sound(span{at, d.start}); err != nil {
				return err
			}
		}
		if err := lost(d); err != nil {
			return err
		}
		at = d.end
	}
	if at < r.n {
		return sound(span{at, r.n})
	}
	return nil
}
