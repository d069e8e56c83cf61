package trace

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"sort"
	"time"
)

// Schedule is a trace whose requests may be in flight together. Each waits for those that had ended before it began in
// the recording, and then for its think time.
type Schedule struct {
	// Steps are in order of arrival. A Think runs from the last reply that its step waits for.
	Steps []Step

	byEnd []int // the indexes of the steps, in the order in which they ended
	after []int // step i waits for byEnd[:after[i]]; the counts never fall
	// unchecked holds the reads that may return different bytes in two replays.
	unchecked map[int]bool
}

// Serial returns the schedule in which each step waits for the one before.
func Serial(steps []Step) Schedule {
	order := make([]int, len(steps))
	for i := range order {
		order[i] = i
	}
	return Schedule{Steps: steps, byEnd: order, after: order}
}

// ReadSchedule parses the schedule in a file. Its errors name the file.
func ReadSchedule(path string) (Schedule, error) {
	file, err := os.Open(path)
	if err != nil {
		return Schedule{}, err
	}
	defer file.Close()
	schedule, err := ParseSchedule(file)
	if err != nil {
		return Schedule{}, fmt.Errorf("%s: %w", path, err)
	}
	return schedule, nil
}

// ParseSchedule reads what [Parse] does, or a trace with arrival and response times: CSV with the columns time_us, op,
// offset, bytes and response_us, or an MSR Cambridge trace. Its rows may be in any order.
func ParseSchedule(r io.Reader) (Schedule, error) {
	t, err := openTable(r)
	if err != nil {
		return Schedule{}, err
	}
	unit := time.Nanosecond
	switch {
	case t.has(thinkColumn):
		steps, err := t.steps()
		return Serial(steps), err
	case t.has(ticksColumn) && t.has(responseTicksColumn):
		unit = tick
	case t.has(responseColumn):
		t.place[serviceColumn], t.took.name = t.place[responseColumn], "response_us"
	default:
		return Schedule{}, fmt.Errorf("a trace to replay has the columns %s, or time_us,op,offset,bytes,response_us", header)
	}

	t.mustRespond = true
	var rows []row
	err = t.each(func(r row) error {
		if len(rows) > 0 && max(r.when-rows[0].when, rows[0].when-r.when) > int64(maxSpan/unit) {
			return fmt.Errorf("%s is more than ten years from the first row's", t.when.name)
		}
		rows = append(rows, r)
		return nil
	})
	if err := cmp.Or(err, t.when.exact(), t.took.exact()); err != nil {
		return Schedule{}, err
	}
	slices.SortStableFunc(rows, func(a, b row) int { return cmp.Compare(a.when, b.when) })
	return overlapped(rows, unit), nil
}

// overlapped returns the schedule of rows that are in order of arrival.
func overlapped(rows []row, unit time.Duration) Schedule {
	s := Schedule{unchecked: racingReads(rows)}
	for i := range rows {
		s.byEnd = append(s.byEnd, i)
	}
	slices.SortStableFunc(s.byEnd, func(a, b int) int { return cmp.Compare(rows[a].end(), rows[b].end()) })
	for i, r := range rows {
		// Of the requests that ended just as this one began, it waits for those that are before it in the trace.
		ended := sort.Search(len(rows), func(n int) bool {
			other := s.byEnd[n]
			return cmp.Or(cmp.Compare(rows[other].end(), r.when), cmp.Compare(other, i)) >= 0
		})
		since := rows[0].when
		if ended > 0 {
			since = rows[s.byEnd[ended-1]].end()
		}
		s.after = append(s.after, ended)
		s.Steps = append(s.Steps, Step{Think: time.Duration(r.when-since) * unit, Op: r.op, Offset: r.offset, Bytes: r.bytes})
	}
	return s
}

func (r row) end() int64 { return r.when + r.took }

// racingReads returns the reads that have no one right answer: those in flight beside a write of the same bytes, and
// those of bytes that two writes raced for. The rows are in order of arrival.
func racingReads(rows []row) map[int]bool {
	racing := map[int]bool{}
	var inFlight []int
	var contested []row
	for i, r := range rows {
		sameBytes := func(other row) bool { return other.offset < r.offset+r.bytes && r.offset < other.offset+other.bytes }
		inFlight = slices.DeleteFunc(inFlight, func(other int) bool { return rows[other].end() <= r.when })
		for _, other := range inFlight {
			switch o := rows[other]; {
			case !sameBytes(o):
			case r.op == Write && o.op == Write:
				start := max(r.offset, o.offset)
				contested = append(contested, row{offset: start, bytes: min(r.offset+r.bytes, o.offset+o.bytes) - start})
			case r.op == Write && o.op == Read:
				racing[other] = true
			case r.op == Read && o.op == Write:
				racing[i] = true
			}
		}
		if r.op == Read && slices.ContainsFunc(contested, sameBytes) {
			racing[i] = true
		}
		inFlight = append(inFlight, i)
	}
	return racing
}

// Floor returns how long a replay takes on a disk that answers at once, at a slowness of 1.
func (s Schedule) Floor() time.Duration {
	ends := make([]time.Duration, len(s.Steps))
	var ready time.Duration // when all of byEnd[:waited] have ended
	waited := 0
	for i, step := range s.Steps {
		for ; waited < s.after[i]; waited++ {
			ready = max(ready, ends[s.byEnd[waited]])
		}
		ends[i] = ready + step.Think
	}
	return slices.Max(append(ends, 0))
}
