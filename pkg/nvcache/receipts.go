package nvcache

import (
	"crypto/sha256"
	"errors"
	"io/fs"

	"github.com/paceline-io/paceline/pkg/disk"
)

// A bootID is a digest of a [disk.BootID], or zeros if that is unknown.
type bootID [16]byte

func bootOf(fsys disk.FS) bootID {
	id := disk.BootID(fsys)
	if id == "" {
		return bootID{}
	}
	sum := sha256.Sum256([]byte(id))
	return bootID(sum[:])
}

// A receipt is laid out as
//
//	0 kind   4 version   8 position   16 salt   24 off   32 n   40 volume   56 flags   60 CRC-32C of all before
const (
	receiptsName = logName + ".receipts"
	receiptSize  = 64
)

// receipts notes each record that is about to be acknowledged. When the drive fails to write a page of the log, the
// kernel drops it, and the next process finds a log that simply ends sooner. The receipts tell it whose writes are gone.
//
// They also tell whose a record is if an unreadable page holds both its header and its trailer.
//
// The file is synced only at a start and a stop, so no flush waits for it, and no failure to use it is an error. It has a
// slot for each recordOverhead bytes of the ring.
type receipts struct {
	file   disk.File // nil if there is none
	buffer [receiptSize]byte
}

func openReceipts(fsys disk.FS) receipts {
	f, err := fsys.Open(receiptsName)
	if errors.Is(err, fs.ErrNotExist) {
		f, err = fsys.Create(receiptsName)
		_ = fsys.SyncDir(".")
	}
	if err != nil {
		return receipts{}
	}
	return receipts{file: f}
}

// receiptAt returns the slot of the record that starts at an offset in the ring.
func receiptAt(inRing int64) int64 { return inRing / recordOverhead * receiptSize }

// fit reserves the slots of a ring, so that a full disk loses no receipt.
func (s *receipts) fit(ring int64) {
	if s.file != nil && s.file.Truncate(receiptAt(ring)) == nil {
		_ = s.file.Allocate(0, receiptAt(ring))
	}
}

// putReceipt notes the record at the head. A page of receipts that is unreadable can only be written whole, which is done
// when the head enters its stretch of the ring and no record there is needed.
func (l *log) putReceipt(r *record) {
	const stretch = blockSize / receiptSize * recordOverhead
	inRing := l.inRing(r.position)
	start := r.position - inRing%stretch
	if isRefusal(l.receipts.put(r, inRing)) && l.receipted < start && start+stretch <= l.tail.Load()+l.ring.Load() {
		_, _ = l.receipts.file.WriteAt(make([]byte, blockSize), pageStart(receiptAt(inRing)))
		_ = l.receipts.put(r, inRing)
	}
	l.receipted = r.position
}

func (s *receipts) put(r *record, inRing int64) error {
	if s.file == nil {
		return nil
	}
	b := s.buffer[:]
	clear(b)
	endian.PutUint32(b[0:], uint32(r.kind))
	endian.PutUint32(b[4:], formatVersion)
	endian.PutUint64(b[8:], uint64(r.position))
	endian.PutUint64(b[16:], r.salt)
	endian.PutUint64(b[24:], uint64(r.off))
	endian.PutUint64(b[32:], uint64(r.n))
	copy(b[40:], r.volume[:])
	endian.PutUint32(b[56:], uint32(r.flags))
	seal(b)
	_, err := s.file.WriteAt(b, receiptAt(inRing))
	return err
}

// get returns as much of a record as its receipt has, if there is one with that position. It fails if the slot cannot be
// read, as in a file that has only just been created.
func (s *receipts) get(position, inRing int64) (r record, ok bool, _ error) {
	if s.file == nil {
		return r, false, fs.ErrNotExist
	}
	b := make([]byte, receiptSize)
	if err := readFull(s.file, b, receiptAt(inRing)); err != nil || !sealed(b) || endian.Uint32(b[4:]) != formatVersion {
		return r, false, err
	}
	r = record{
		kind: recordKind(endian.Uint32(b[0:])), position: int64(endian.Uint64(b[8:])), salt: endian.Uint64(b[16:]),
		off: int64(endian.Uint64(b[24:])), n: int64(endian.Uint64(b[32:])), volume: ID(b[40:]),
		flags: recordFlags(endian.Uint32(b[56:])),
	}
	return r, r.position == position && r.plausible(), nil
}

func (s *receipts) sync() {
	if s.file != nil {
		_ = s.file.Sync()
	}
}

func (s *receipts) close() {
	if s.file != nil {
		_ = s.file.Close()
	}
}
