package nvcache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	// primeStep is how far ahead of small appends the ring is filled with zeros on its first lap.
	primeStep = 1 << 20
	// primePiece is the length of each of those writes. Linux caches a longer one in larger folios, and each later append
	// and sync then walks all the blocks of its folio.
	primePiece = 16 << 10
)

// log is the ring of records. Always tail <= durable <= head <= tail+ring, and what lies between the first two is on
// the drive. One goroutine at a time may append, and one
// may advance the tail; resize needs both rights. Reads and syncs may come from anywhere.
type log struct {
	file     disk.File
	receipts receipts
	label    label
	salt     uint64
	boot     bootID
	closed   bool // as in the checkpoint

	ring, origin        atomic.Int64
	tail, durable, head atomic.Int64

	// syncing admits one sync at a time. The kernel reports a lost write to one caller only, and a second, concurrent
	// sync would claim success.
	syncing  turn
	failure  atomic.Pointer[error]
	sequence uint64
	// spare is the copy of the checkpoint that may be written first: the other is known to be good.
	spare int64

	buffer []byte
	primed int64
	// receipted is the position of the last record that was given a receipt, or of the head that replay found.
	receipted int64
	// followedSync says that all before the last record had been synced when it was appended.
	followedSync bool
}

func (l *log) used() int64 { return l.head.Load() - l.tail.Load() }

func (l *log) crowded() bool { return l.used() > l.ring.Load()/4*3 }

// maxData is small enough that a record always fits in the usable part of a log that is not crowded.
func (l *log) maxData() int64 { return min(maxRecordData, l.ring.Load()/16) }

// usable is how much of the ring new records may fill. The rest is kept for relocating old ones.
func (l *log) usable() int64 {
	ring := l.ring.Load()
	return ring - max(ring/16, 2*(recordOverhead+l.maxData()))
}

func (l *log) close() error {
	l.receipts.close()
	return l.file.Close()
}

// err returns the failure that has ended the log's service, if any. After a failed sync the kernel may have dropped
// the data and marked its pages clean, so neither a later sync nor a later read means anything.
func (l *log) err() error {
	if failure := l.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

func (l *log) fail(err error) error {
	if err != nil {
		err = fmt.Errorf("the write cache has failed: %w", err)
		l.failure.CompareAndSwap(nil, &err)
	}
	return err
}

// place returns the file offset of a position, and how many of n bytes lie before the ring wraps.
func (l *log) place(position int64, n int) (off int64, first int) {
	ring := l.ring.Load()
	at := (position - l.origin.Load()) % ring
	return ringStart + at, int(min(int64(n), ring-at))
}

// inRing returns how far from the start of the ring a position lies.
func (l *log) inRing(position int64) int64 { return (position - l.origin.Load()) % l.ring.Load() }

// readAt fills p, except for the parts that it returns.
func (l *log) readAt(pages pageReader, p []byte, position int64) (unreadable []span, _ error) {
	for at := int64(0); at < int64(len(p)); {
		off, n := l.place(position+at, len(p[at:]))
		refused, err := pages.read(p[at:][:n], off)
		if err != nil {
			return nil, err
		}
		for _, s := range refused {
			unreadable = extend(unreadable, span{at + s.start, at + s.end})
		}
		at += int64(n)
	}
	return unreadable, l.err()
}

// reader returns a reader of the ring's records.
func (l *log) reader(pages pageReader, current func(*record) bool) recordReader {
	return recordReader{
		readAt: func(p []byte, position int64) ([]span, error) { return l.readAt(pages, p, position) },
		file:   l.label.ID, current: current,
		reach: min(maxRecordData, l.ring.Load()/8), // as much as version 1 wrote
	}
}

func (l *log) writeAt(p []byte, position int64) error {
	for len(p) > 0 {
		off, n := l.place(position, len(p))
		if _, err := l.file.WriteAt(p[:n], off); err != nil {
			return err
		}
		p, position = p[n:], position+int64(n)
	}
	return nil
}

func readFull(f disk.File, p []byte, off int64) error {
	n, err := f.ReadAt(p, off)
	switch {
	case n == len(p):
		return nil
	case errors.Is(err, io.EOF):
		return fmt.Errorf("%w: the file is cut short", ErrCorrupt)
	}
	return err
}

// append writes a record at the head, fills in its position, and returns the checksums of its data. The caller has made
// sure that it fits.
func (l *log) append(r *record, data []byte) (sectorSums, error) {
	if err := l.err(); err != nil {
		return nil, err
	}
	sums, err := l.store(r, data)
	if err != nil {
		return nil, fmt.Errorf("append to the write cache: %w", err)
	}
	l.prime(r)
	l.anticipateSync(r)
	l.putReceipt(r) // while the drive is at work
	l.head.Store(r.end())
	return sums, nil
}

// stamp makes r the record at the head.
func (l *log) stamp(r *record) {
	r.position, r.salt, r.durable, r.file = l.head.Load(), l.salt, l.durable.Load(), l.label.ID
}

// encodeAtHead stamps a record and puts it in the buffer.
func (l *log) encodeAtHead(r *record, data []byte) (sums sectorSums) {
	l.stamp(r)
	l.buffer, sums = r.encode(l.buffer, data)
	return sums
}

// anticipateSync starts a record on its way to the drive if the one before it had a sync to itself. The drive then
// works while the write is acknowledged and its flush arrives. Records that are synced together, or never, stay in memory.
func (l *log) anticipateSync(r *record) {
	followsSync := r.durable == r.position
	if followsSync && l.followedSync {
		off, n := l.place(r.position, int(r.size()))
		l.file.StartSync(off, int64(n))
	}
	l.followedSync = followsSync
}

// prime writes zeros ahead of a record that directly follows a sync. The first write to a preallocated block changes the
// file's metadata, so each flush on the ring's first lap would cost a journal commit too; this way one in hundreds does.
// Nothing lives ahead of the head on that lap.
func (l *log) prime(r *record) {
	origin := l.origin.Load()
	end := min(r.end()+primeStep, origin+l.ring.Load())
	if r.durable != r.position || r.position == origin || r.end() <= l.primed || end <= r.end() {
		return
	}
	zeros := make([]byte, primePiece)
	for at := r.end(); at < end; at += primePiece {
		_ = l.writeAt(zeros[:min(primePiece, end-at)], at) // only speed depends on it
	}
	l.primed = end
}

// syncTo returns once all before position is durable. Those who wait while a sync runs share the next one.
func (l *log) syncTo(ctx context.Context, position int64) error {
	if l.durable.Load() >= position {
		return l.err()
	}
	if err := l.syncing.await(ctx); err != nil {
		return err
	}
	defer l.syncing.give()
	if l.durable.Load() >= position {
		return l.err()
	}
	return l.sync()
}

func (l *log) sync() error {
	if err := l.err(); err != nil {
		return err
	}
	head := l.head.Load()
	if err := l.fail(l.file.Sync()); err != nil {
		return err
	}
	l.durable.Store(head)
	return nil
}

// advance moves the tail, and frees the space before it. The log is first synced up to needed: an old record may be
// dispensable only because a newer one overwrote it.
func (l *log) advance(tail, needed int64) error {
	if err := l.syncTo(context.Background(), needed); err != nil {
		return err
	}
	return l.commit(tail, l.ring.Load(), l.origin.Load())
}

// commit stores a checkpoint and then lets it take effect. Each copy is made durable in turn, so that a crash spoils at
// most one, and damage to either at rest loses nothing. Records that nobody has flushed stay in memory, and one that is
// destaged soon enough never reaches the drive.
func (l *log) commit(tail, ring, origin int64) error {
	l.syncing.take()
	defer l.syncing.give()
	l.sequence++
	c := checkpoint{
		Sequence: l.sequence, Ring: ring, Origin: origin, Tail: tail, Durable: max(tail, l.durable.Load()),
		Salt: l.salt, Cache: l.label.ID, Boot: l.boot, Closed: l.closed,
	}
	for _, off := range []int64{l.spare, otherCopy(l.spare)} {
		if err := l.err(); err != nil {
			return err
		}
		if err := l.fail(l.file.WriteDurably(frontPage(off, encodeSector(c), l.label), off)); err != nil {
			return err
		}
	}
	l.durable.Store(c.Durable)
	l.tail.Store(tail)
	l.ring.Store(ring)
	l.origin.Store(origin)
	return nil
}

func otherCopy(off int64) int64 { return ringStart - off }

// resize changes the size of an empty ring. At every moment the file is long enough for the durable checkpoint.
func (l *log) resize(ring int64) error {
	old, head := l.ring.Load(), l.head.Load()
	if ring == old {
		return nil
	}
	if err := l.file.Allocate(0, ringStart+ring); err != nil {
		return errors.Join(err, l.file.Truncate(ringStart+old))
	}
	l.syncing.take()
	err := l.sync() // for the file's length
	l.syncing.give()
	if err != nil {
		return err
	}
	if err := l.commit(head, ring, head); err != nil {
		return err
	}
	l.primed = head
	_ = l.file.Truncate(ringStart + ring) // only space depends on it
	l.receipts.fit(ring)
	return nil
}
