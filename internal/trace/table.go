package trace

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"time"
)

const (
	// maxBytes is the longest request that NBD carries. It bounds Replay's buffer.
	maxBytes = 32 << 20
	// maxDelay bounds think, service and response times.
	maxDelay = 365 * 24 * time.Hour
	// tick is the unit of time in Windows, and so in MSR traces.
	tick = 100 * time.Nanosecond
)

var operations = map[string]Op{"r": Read, "read": Read, "w": Write, "write": Write, "f": Flush, "flush": Flush}

// row is a request as a file gives it.
type row struct {
	line          int
	op            Op
	offset, bytes int64
	// when is in nanoseconds for time_us and think_us, and in ticks for MSR's timestamp. took is the service or
	// response time likewise, or 0.
	when, took int64
}

// table reads the rows of a trace in any of the formats.
type table struct {
	layout
	in                        *lines
	early                     []string // lines that were read in search of the layout
	when, took, offset, bytes numbers
	disk                      string // host and disk of the first row
	rows                      int
}

func openTable(r io.Reader) (*table, error) {
	in, err := newLines(r)
	if err != nil {
		return nil, err
	}
	t, marks := &table{in: in}, new(notation)
	if t.layout, t.early, err = findLayout(in); err != nil {
		return nil, err
	}
	t.offset = numbers{name: "offset", limit: math.MaxInt64 - maxBytes, marks: marks}
	t.bytes = numbers{name: "bytes", limit: maxBytes, marks: marks}
	t.when = numbers{name: "time_us", limit: math.MaxInt64 / 2, decimals: 3, marks: marks}
	t.took = numbers{name: "service_us", limit: int64(maxDelay), decimals: 3, marks: marks}
	switch {
	case t.has(thinkColumn):
		t.when.name, t.when.limit = "think_us", int64(maxDelay)
	case t.has(ticksColumn):
		t.bytes.name, t.when.name, t.when.decimals = "size", "timestamp", 0
		t.took = numbers{name: "response time", limit: int64(maxDelay / tick), marks: marks}
	}
	return t, nil
}

// each passes on the rows, of which there is at least one. An error, from use too, names the line.
func (t *table) each(use func(row) error) error {
	for i, text := range t.early {
		// Above the first good row of a file without a header, tell titles from bad rows.
		if cells, err := split(text, t.separator); err == nil && (!hasDigit(text) || len(cells) < 3 && !startsWithTimestamp(text)) {
			continue
		}
		if err := t.line(i+1, text, use); err != nil {
			return err
		}
	}
	for t.in.next() {
		if err := t.line(t.in.number, t.in.text, use); err != nil {
			return err
		}
	}
	if err := t.in.err(); err != nil {
		return err
	}
	if t.rows == 0 {
		return errors.New("the trace has a header and no requests")
	}
	return cmp.Or(t.offset.exact(), t.bytes.exact())
}

func startsWithTimestamp(text string) bool {
	return len(text)-len(strings.TrimLeft(text, "0123456789")) > 8
}

func (t *table) line(number int, text string, use func(row) error) error {
	if isComment(text) {
		return nil
	}
	cells, err := split(text, t.separator)
	if err == nil && len(cells) > 0 {
		var r row
		if r, err = t.row(number, cells); err == nil {
			err = use(r)
		}
		t.rows++
	}
	if err != nil {
		return fmt.Errorf("line %d: %w", number, err)
	}
	return nil
}

func (t *table) row(line int, cells []string) (row, error) {
	if len(cells) > t.width {
		return row{}, fmt.Errorf("%d values where there are %d columns: write numbers as plain digits", len(cells), t.width)
	}
	r := row{line: line, op: operations[strings.ToLower(t.cell(cells, opColumn))]}
	if r.op == "" {
		return r, fmt.Errorf("op %.40q is not R (read), W (write) or F (flush)", t.cell(cells, opColumn))
	}
	when, took := cmp.Or(t.cell(cells, timeColumn), t.cell(cells, thinkColumn)), t.cell(cells, serviceColumn)
	if t.has(ticksColumn) {
		when, took = t.cell(cells, ticksColumn), t.cell(cells, responseTicksColumn)
	}
	// Whole numbers go first, since they can show which mark sets off thousands.
	for _, field := range [...]struct {
		column   *numbers
		text     string
		value    *int64
		optional bool
	}{
		{&t.offset, t.cell(cells, offsetColumn), &r.offset, r.op == Flush},
		{&t.bytes, t.cell(cells, bytesColumn), &r.bytes, r.op == Flush},
		{&t.when, when, &r.when, false},
		{&t.took, took, &r.took, !t.mustRespond},
	} {
		if field.text == "" && field.optional {
			continue
		}
		var err error
		if *field.value, err = field.column.parse(field.text, line); err != nil {
			return r, err
		}
	}
	if r.bytes == 0 && r.op != Flush {
		return r, fmt.Errorf("%s is 0, which only a flush (F) may have", t.bytes.name)
	}
	disk := strings.TrimSpace(t.cell(cells, hostColumn) + " " + t.cell(cells, diskColumn))
	if t.rows == 0 {
		t.disk = disk
	} else if !strings.EqualFold(disk, t.disk) {
		return r, fmt.Errorf("disk %.80q is not the %.80q of the rows above: keep one disk to a file", disk, t.disk)
	}
	return r, nil
}
