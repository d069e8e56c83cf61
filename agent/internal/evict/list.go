package evict

// An entry is in two lists at once, each in a lane of its own: one of the policy's, and the index's.
const (
	policyLane = iota
	indexLane
	lanes
)

type link struct{ older, newer *entry }

// list is a queue that is linked through its entries, so that moving one allocates nothing. The zero value is an empty
// list in the policy's lane.
type list struct {
	oldest, newest *entry
	bytes          int64
	lane           int
}

func (l *list) push(e *entry) {
	e.links[l.lane] = link{older: l.newest}
	if l.newest == nil {
		l.oldest = e
	} else {
		l.newest.links[l.lane].newer = e
	}
	l.newest = e
	l.bytes += int64(e.size)
}

func (l *list) remove(e *entry) {
	at := e.links[l.lane]
	if at.older == nil {
		l.oldest = at.newer
	} else {
		at.older.links[l.lane].newer = at.newer
	}
	if at.newer == nil {
		l.newest = at.older
	} else {
		at.newer.links[l.lane].older = at.older
	}
	l.bytes -= int64(e.size)
}
