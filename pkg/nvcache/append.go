package nvcache

import "context"

// writeTally is how the records of one write have fared.
type writeTally struct {
	stalled     bool
	overwritten int64 // bytes that were dirty already
}

// append logs one record, with as much of data as a record may hold, and returns how much that was. v is nil for a
// discard. Appends take turns, so the log never has a gap before a record that was acknowledged.
func (c *Cache) append(ctx context.Context, v *Volume, r record, data []byte, tally *writeTally) (int64, error) {
	if v != nil { // so each volume has one place in the queue, however many writes it has under way
		if err := v.writing.await(ctx); err != nil {
			return 0, err
		}
		defer v.writing.give()
	}
	if err := c.appending.await(ctx); err != nil {
		return 0, err
	}
	defer c.appending.give()
	if r.kind == kindWrite {
		r.n = min(int64(len(data)), c.log.maxData())
		data = data[:r.n]
	}
	if err := c.makeRoom(ctx, v, &r, tally); err != nil {
		return 0, err
	}
	if v != nil {
		c.mu.Lock()
		r.flushed = v.flushed
		c.mu.Unlock()
	}
	sums, err := c.log.append(&r, data)
	if err != nil {
		return 0, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.indexed = r.end()
	if v != nil && v.gone {
		return 0, ErrClosed
	}
	var overwritten int64
	if r.kind == kindWrite {
		overwritten = c.core.alreadyDirty(v, r.off, r.off+r.n)
	}
	if tally.overwritten += overwritten; overwritten > 0 || r.kind == kindZero {
		c.overwrote = r.end()
	}
	c.index(&r, sums)
	c.wakeIfDue()
	if r.kind == kindZero {
		c.wakeDestager()
	}
	return r.n, nil
}

// index enters a record, new or replayed, in the core. sums are those of its data. The caller holds mu.
func (c *Cache) index(r *record, sums sectorSums) {
	if r.kind == kindFlushed && c.volumes[r.volume] == nil {
		return
	}
	v, covered := c.volume(r.volume), r.run(sums)
	v.flushed, v.noted = max(v.flushed, r.flushed), max(v.noted, r.flushed)
	switch r.kind {
	case kindFlushed:
		return
	case kindDiscard:
		c.forget(v)
		return
	}
	v.logged = r.end()
	if v.heal(span{covered.start, covered.end}) {
		c.overwrote = r.end()
	}
	switch r.kind {
	case kindWrite:
		c.core.write(v, covered)
	case kindZero:
		c.core.erase(v, covered.start, covered.end)
		v.zeroes = append(v.zeroes, covered)
	case kindLoss:
		v.lose(span{covered.start, covered.end}, r.position, r.flags&flagFlushed != 0)
	}
}

// indexReplayed is index for a record whose data may be damaged or unreadable.
func (c *Cache) indexReplayed(r *reading) {
	c.index(&r.record, r.sums)
	for _, d := range r.damaged {
		c.volumes[r.volume].lose(span{r.off + d.start, r.off + d.end}, r.position, false)
	}
	for _, u := range r.unreadable {
		v, part := c.volumes[r.volume], r.run(nil).from(r.off+u.start).upTo(r.off+u.end)
		part.unverified = new(r.record)
		c.core.write(v, part)
		v.noteUnreadable(r.position)
	}
}

// noteFlushes logs the flushes that no record has told of, so that the next Open knows which writes they covered.
// Without that, a write that is found damaged counts as unflushed. The caller has both turns.
func (c *Cache) noteFlushes(tail int64) {
	var notes []record
	c.mu.Lock()
	for _, v := range c.volumes {
		if v.flushed > max(v.noted, tail) {
			notes = append(notes, record{kind: kindFlushed, volume: v.id, flushed: v.flushed})
		}
	}
	c.mu.Unlock()
	for i := range notes {
		if c.log.used()+recordOverhead <= c.log.usable() {
			_, _ = c.log.append(&notes[i], nil)
		}
	}
}
