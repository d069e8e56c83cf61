package nvcache

import (
	"hash/crc32"

	"github.com/paceline-io/paceline/pkg/disk"
)

// recordReader reads records from a file or a ring.
type recordReader struct {
	readAt func(p []byte, position int64) error
	file   ID
	// reach is the most data that a record can have.
	reach int64
	// current reports whether a sound header is one of this file's present records.
	current func(*record) bool

	sector [recordHeaderSize]byte
	buffer []byte
}

// A reading is what was found of a record.
type reading struct {
	record
	header, trailer bool // which of them is sound

	data    []byte // good until the next read
	sums    sectorSums
	damaged []span // in data
}

func (r *reading) found() bool { return r.header || r.trailer }

// decode returns the header or trailer that lies at a position, if one does.
func (rr *recordReader) decode(at int64) (record, bool, error) {
	if err := rr.readAt(rr.sector[:], at); err != nil {
		return record{}, false, err
	}
	r, ok := decodeHeader(rr.sector[:])
	return r, ok && (r.version1 || r.file == rr.file) && rr.current(&r), nil
}

// read returns the record that starts at a position. One of its header and trailer is enough to find it.
func (rr *recordReader) read(position int64) (reading, error) {
	r, err := rr.find(position)
	if err != nil || !r.found() || r.kind != kindWrite || r.flags&flagVoid != 0 {
		return r, err
	}
	if rr.buffer == nil {
		rr.buffer = make([]byte, maxRecordData)
	}
	r.data = rr.buffer[:r.n]
	if err := rr.readAt(r.data, position+recordHeaderSize); err != nil {
		return r, err
	}
	r.sums = sumSectors(r.data)
	switch {
	case r.flags&flagMissing != 0, r.version1 && crc32.Checksum(r.data, castagnoli) != r.dataSum:
		r.damaged = []span{{0, r.n}}
	case !r.version1:
		r.damaged = r.sums.damagedGroups(r.groups)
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

// parts calls sound and lost for the parts of a write, in order, with their ranges in its data.
func (r *reading) parts(sound, lost func(span) error) error {
	var at int64
	for _, d := range r.damaged {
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
