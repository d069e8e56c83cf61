package nvcache

import (
	"errors"
	"fmt"

	"github.com/paceline-io/paceline/pkg/disk"
)

// Replay must tell a record that is damaged from one that was never finished. A record is owed to its volume if
//
//   - a checkpoint or a later record says that it had been synced, or
//   - the machine has not restarted since it was written, and it has a trailer or a receipt. Both are written after
//     its data, so a record that a kill cut short has neither.
//
// What does not verify in an owed record is lost. Any other record that does not verify is void, and replay goes on
// behind it. The log ends where there is no record and none is owed, or at an unfinished copy or record of version 1.
//
// An unreadable page proves nothing, and replay never writes to one. Data in it is passed on as unreadable, and a record
// that it hides is known by its receipt. If there is no receipt and no proof that the log ends there, replay fails.

// replayer reads a log whose checkpoint has been loaded.
type replayer struct {
	log       *log
	pages     pageReader
	reader    recordReader
	sameBoot  bool
	mended    bool // something has been written
	receipted bool // a receipt has
}

// replay passes each record from the tail on to apply, and starts a new salt where they end.
func (l *log) replay(boot bootID, apply func(*reading)) error {
	p := newReplayer(l, boot)
	head, err := p.run(apply)
	if err == nil {
		err = l.relabel()
	}
	if err != nil {
		return fmt.Errorf("replay the write cache: %w", err)
	}
	l.head.Store(head)
	l.salt, l.boot, l.closed, l.receipted = newSalt(), boot, false, head
	l.receipts.fit(l.ring.Load())
	if err := l.advance(l.tail.Load(), head); err != nil || !p.unreadable(head) || !l.hasRoomForGap(0) {
		return err
	}
	// After a power cut, nothing would prove that the log ends in this page.
	if err := l.appendGap(); err != nil {
		return fmt.Errorf("skip an unreadable page of the write cache: %w", err)
	}
	return l.advance(l.tail.Load(), l.head.Load())
}

func newReplayer(l *log, boot bootID) *replayer {
	pages := checkedReader(l.file, l.checkPage)
	return &replayer{
		log: l, pages: pages, sameBoot: boot == l.boot && boot != bootID{},
		reader: l.reader(pages, func(r *record) bool { return r.position < l.durable.Load() || r.salt == l.salt }),
	}
}

func (p *replayer) run(apply func(*reading)) (head int64, _ error) {
	for head = p.log.tail.Load(); ; {
		r, ok, err := p.next(head)
		if err != nil {
			return 0, err
		}
		if !ok {
			break
		}
		p.renewReceipt(&r)
		if r.flags&flagVoid == 0 {
			apply(&r)
		}
		head = r.end()
	}
	if p.receipted {
		p.log.receipts.sync()
	}
	if p.mended {
		return head, p.log.file.Sync()
	}
	return head, nil
}

// next returns the record at a position, unless the log ends there.
func (p *replayer) next(position int64) (reading, bool, error) {
	r, err := p.read(position)
	if err != nil {
		return r, false, err
	}
	if !r.found() || len(r.damaged) > 0 {
		if ok, err := p.handleDamage(&r, position); !ok {
			return r, false, err
		}
	}
	return r, true, p.mend(&r)
}

func (p *replayer) read(position int64) (reading, error) {
	if gap, ok, err := p.gapAt(position); ok || err != nil {
		header, sound, failure := p.reader.decode(position)
		return reading{record: gap, header: sound && header == gap, trailer: true}, errors.Join(err, failure)
	}
	return p.reader.read(position)
}

// mend leaves a record with a sound header and trailer where they are readable, so that the next replay decides alike.
func (p *replayer) mend(r *reading) error {
	if r.version1 || r.obscured || r.header && r.trailer {
		return nil
	}
	p.mended = true
	header := r.encodeHeader(nil)
	for _, at := range []int64{r.position, r.trailerAt()} {
		if p.unreadable(at) {
			continue
		}
		if err := p.log.writeAt(header, at); err != nil {
			return err
		}
	}
	return nil
}

// unreadable reports whether a position lies in a page that has been found bad.
func (p *replayer) unreadable(position int64) bool {
	off, _ := p.log.place(position, 0)
	return p.pages.bad[pageStart(off)]
}

// receipt returns the receipt of the record at a position. One with an old salt may be that of a stranded record, unless
// a recovery has renewed it.
func (p *replayer) receipt(position int64) (r record, ok bool, err error) {
	l := p.log
	r, ok, err = l.receipts.get(position, l.inRing(position))
	ok = ok && (r.salt == l.salt || r.flags&flagReplayed != 0 && position < l.durable.Load())
	r.file, r.flags = l.label.ID, r.flags&^flagReplayed
	return r, ok, err
}

// renewReceipt lets a receipt outlast its salt, if one more unreadable page could hide its record.
func (p *replayer) renewReceipt(r *reading) {
	if r.version1 || r.size() > blockSize && r.header && r.trailer {
		return
	}
	renewed := r.record
	renewed.flags |= flagReplayed
	_ = p.log.receipts.put(&renewed, p.log.inRing(r.position))
	p.receipted = true
}

// handleDamage decides on a record that is damaged or was not found, and reports whether the log goes on.
func (p *replayer) handleDamage(r *reading, position int64) (bool, error) {
	l := p.log
	receipt, receipted, _ := p.receipt(position)
	switch {
	case r.found():
	case receipted && (p.unreadable(position) || p.unreadable(receipt.trailerAt())):
		*r = reading{record: receipt, obscured: true}
		if r.kind == kindWrite {
			r.unreadable = []span{{0, r.n}}
		}
		return true, nil
	case p.unreadable(position):
		return false, p.proveEnd(position)
	}
	finished := receipted && receipt.flags&flagCopy == 0 || r.trailer && r.flags&flagCopy == 0
	owed := position < l.durable.Load() || p.sameBoot && finished
	if !owed {
		var err error
		owed, err = p.witnessed(position, func(later *record) bool { return later.durable > position })
		if err != nil {
			return false, err
		}
	}
	switch {
	case owed && r.found():
	case owed && receipted:
		*r = reading{record: receipt}
		if r.kind == kindWrite && r.flags&flagVoid == 0 {
			r.flags, r.damaged = flagMissing, []span{{0, r.n}}
		}
	case owed && r.obscured:
		return false, fmt.Errorf("%w where the trailer of the damaged record at position %d may lie", errUnreadable, position)
	case owed: // it could be anybody's
		return false, fmt.Errorf("%w: the record at position %d had been synced, and is damaged", ErrCorrupt, position)
	case !r.found() || r.version1:
		return false, nil
	case r.flags&flagCopy != 0: // only copies follow it, and the next relocation needs their space
		return false, nil
	default:
		*r = reading{record: r.record}
		r.flags |= flagVoid
	}
	return true, nil
}

// proveEnd fails unless it is certain that nothing was acknowledged from an unreadable position on. Either the cache was
// closed there, or the machine has not restarted and there is neither a receipt nor a later record.
func (p *replayer) proveEnd(position int64) error {
	l := p.log
	off, _ := l.place(position, 0)
	doubt := fmt.Errorf("%w in the page at offset %d, which may hold writes of any volume", errUnreadable, pageStart(off))
	switch {
	case position == l.durable.Load() && l.closed:
		return nil
	case position < l.durable.Load() || !p.sameBoot:
		return doubt
	}
	for at := position; at <= position+maxBadPages*blockSize; at += disk.SectorSize {
		if _, receipted, err := p.receipt(at); receipted || err != nil {
			return doubt
		}
	}
	followed, err := p.witnessed(position, func(*record) bool { return true })
	if followed {
		return doubt
	}
	return err
}

// witnessed reports whether a record from a position on satisfies says. It gives up after a stretch without headers that is
// longer than any record.
func (p *replayer) witnessed(position int64, says func(*record) bool) (bool, error) {
	reach := recordOverhead + p.reader.reach
	for at, last := position, position; at <= last+reach; {
		r, ok, err := p.reader.decode(at)
		switch {
		case err != nil:
			return false, err
		case !ok || r.salt != p.log.salt || r.position != at && r.trailerAt() != at:
			at += disk.SectorSize
		case says(&r):
			return true, nil
		default:
			at, last = r.end(), r.end()
		}
	}
	return false, nil
}
