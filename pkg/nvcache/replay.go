package nvcache

import (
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

// replayer reads a log whose checkpoint has been loaded.
type replayer struct {
	log      *log
	reader   recordReader
	sameBoot bool
	mended   bool // something has been written
}

// replay passes each record from the tail on to apply, and starts a new salt where they end.
func (l *log) replay(boot bootID, apply func(*reading)) error {
	head, err := newReplayer(l, boot).run(apply)
	if err == nil {
		err = l.relabel()
	}
	if err != nil {
		return fmt.Errorf("replay the write cache: %w", err)
	}
	l.head.Store(head)
	l.salt, l.boot = newSalt(), boot
	l.receipts.fit(l.ring.Load())
	return l.advance(l.tail.Load(), head)
}

func newReplayer(l *log, boot bootID) *replayer {
	return &replayer{log: l, sameBoot: boot == l.boot && boot != bootID{}, reader: recordReader{
		readAt: l.readAt, file: l.label.ID, reach: min(maxRecordData, l.ring.Load()/8), // as much as version 1 wrote
		current: func(r *record) bool { return r.position < l.durable.Load() || r.salt == l.salt },
	}}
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
		if r.flags&flagVoid == 0 {
			apply(&r)
		}
		head = r.end()
	}
	if p.mended {
		return head, p.log.file.Sync()
	}
	return head, nil
}

// next returns the record at a position, unless the log ends there. It leaves the record with a sound header and trailer,
// so that the next replay decides alike.
func (p *replayer) next(position int64) (r reading, ok bool, err error) {
	if r, err = p.reader.read(position); err != nil {
		return r, false, err
	}
	if !r.found() || len(r.damaged) > 0 {
		if ok, err = p.judge(&r, position); !ok {
			return r, false, err
		}
	}
	if r.version1 || r.header && r.trailer {
		return r, true, nil
	}
	p.mended = true
	header := r.encodeHeader(nil)
	if err := p.log.writeAt(header, position); err != nil {
		return r, false, err
	}
	return r, true, p.log.writeAt(header, r.trailerAt())
}

// judge decides on a record that is damaged or was not found, and reports whether the log goes on.
func (p *replayer) judge(r *reading, position int64) (bool, error) {
	l := p.log
	receipt, receipted := l.receipts.get(position, l.salt, l.inRing(position))
	owed := position < l.durable.Load() || p.sameBoot && (receipted || r.trailer && r.flags&flagCopy == 0)
	if !owed {
		var err error
		if owed, err = p.witnessedDurable(position); err != nil {
			return false, err
		}
	}
	switch {
	case owed && r.found():
	case owed && receipted:
		*r = reading{record: receipt}
		r.file = l.label.ID
		if r.kind == kindWrite {
			r.flags, r.damaged = flagMissing, []span{{0, r.n}}
		}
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

// witnessedDurable reports whether a later record says that the log had been synced beyond position. It gives up after a
// stretch without headers that is longer than any record.
func (p *replayer) witnessedDurable(position int64) (bool, error) {
	reach := recordOverhead + p.reader.reach
	for at, last := position, position; at <= last+reach; {
		r, ok, err := p.reader.decode(at)
		switch {
		case err != nil:
			return false, err
		case !ok || r.salt != p.log.salt || r.position != at && r.trailerAt() != at:
			at += disk.SectorSize
		case r.durable > position:
			return true, nil
		default:
			at, last = r.end(), r.end()
		}
	}
	return false, nil
}
