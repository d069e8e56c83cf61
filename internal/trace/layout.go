package trace

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// maxPreamble is how many lines, such as a title, may come before the header.
const maxPreamble = 50

// column is what the cells below a heading mean.
type column int

const (
	timeColumn column = iota
	thinkColumn
	ticksColumn
	opColumn
	offsetColumn
	bytesColumn
	serviceColumn
	responseColumn
	responseTicksColumn
	hostColumn
	diskColumn
	columnCount
)

// headings are in lower case, with letters and digits only.
var headings = map[string]column{
	"timeus": timeColumn, "thinkus": thinkColumn, "op": opColumn, "offset": offsetColumn, "bytes": bytesColumn,
	"serviceus": serviceColumn, "responseus": responseColumn, "disk": diskColumn, "device": diskColumn,

	"timestamp": ticksColumn, "hostname": hostColumn, "disknumber": diskColumn, "type": opColumn, "size": bytesColumn,
	"responsetime": responseTicksColumn,
}

// msrColumns are those of an MSR Cambridge trace, which has no header.
var msrColumns = []column{ticksColumn, hostColumn, diskColumn, opColumn, offsetColumn, bytesColumn, responseTicksColumn}

const formats = "a trace has the columns think_us,op,offset,bytes or time_us,op,offset,bytes, or is an MSR Cambridge trace"

// layout says where a file has its columns.
type layout struct {
	separator rune
	width     int              // cells up to the last heading
	place     [columnCount]int // counted from 1, with 0 for a column that the file lacks
	// mustRespond is set where only a missing response time would show that a row was cut short.
	mustRespond bool
}

func (l *layout) has(c column) bool { return l.place[c] > 0 }

func (l *layout) cell(cells []string, c column) string {
	if i := l.place[c] - 1; i >= 0 && i < len(cells) {
		return cells[i]
	}
	return ""
}

// findLayout reads up to the header, which is the first line that names two known columns, or else up to the first
// row in MSR's form. In that case it also returns the lines so far, since they may be rows too.
func findLayout(in *lines) (_ layout, read []string, _ error) {
	for in.number <= maxPreamble && in.next() {
		read = append(read, in.text)
		if isComment(in.text) {
			continue
		}
		for _, separator := range ",;\t|" {
			cells, err := split(in.text, separator)
			if err != nil {
				continue
			}
			op := slices.IndexFunc(cells, func(cell string) bool { return operations[strings.ToLower(cell)] != "" })
			switch {
			case isHeader(cells):
				l, err := headerLayout(cells, separator)
				if err != nil {
					err = fmt.Errorf("line %d: the header %.200q %w", in.number, in.text, err)
				}
				return l, nil, err
			case isMSRRow(cells, op):
				l := layout{separator: separator, width: max(len(cells), op+4), mustRespond: len(cells) > op+3}
				for i, c := range msrColumns {
					l.place[c] = op - 2 + i
				}
				return l, read, nil
			case op >= 0 && len(cells) >= 4 && hasDigit(cells[len(cells)-1]):
				return layout{}, nil, fmt.Errorf("line %d: a request comes before any header, and lacks the seven cells of an MSR row: %s", in.number, formats)
			}
		}
	}
	if err := in.err(); err != nil {
		return layout{}, nil, err
	}
	first := slices.IndexFunc(read, func(line string) bool { return strings.TrimSpace(line) != "" })
	if first < 0 {
		return layout{}, nil, errors.New("the file is empty: " + formats)
	}
	return layout{}, nil, fmt.Errorf("no header: %s, and line %d is %.80q", formats, first+1, read[first])
}

// isMSRRow reports whether the cells around the operation are those of an MSR row. Its response time may be gone, or
// be followed by text. Further numbers might be the parts of one, split at its thousands marks.
func isMSRRow(cells []string, op int) bool {
	if op < 3 || len(cells) < op+3 || !hasDigit(cells[op+1]) {
		return false
	}
	return len(cells) == op+4 || len(cells[op-3]) > 8 && (len(cells) == op+3 || strings.ContainsFunc(cells[op+4], unicode.IsLetter) || cells[op+4] == "")
}

func hasDigit(text string) bool { return strings.ContainsAny(text, "0123456789") }

func heading(cell string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r == 'µ' || r == 'μ':
			return 'u'
		case unicode.IsLetter(r) || unicode.IsDigit(r):
			return unicode.ToLower(r)
		}
		return -1
	}, cell)
}

func isHeader(cells []string) bool {
	known := 0
	for _, cell := range cells {
		if c, ok := headings[heading(cell)]; ok && c != diskColumn && c != hostColumn {
			known++
		}
	}
	return known >= 2
}

// headerLayout's errors complete a sentence whose subject is the header.
func headerLayout(cells []string, separator rune) (layout, error) {
	l := layout{separator: separator, width: len(cells)}
	names := make([]string, len(cells))
	for i, cell := range cells {
		names[i] = heading(cell)
	}
	ours := slices.Contains(names, "timeus") || slices.Contains(names, "thinkus")
	for i, name := range names {
		c, known := headings[name]
		switch {
		case !known, ours && slices.Contains([]string{"timestamp", "type", "size", "responsetime"}, name):
			if strings.HasPrefix(name, "service") && !slices.Contains(names, "serviceus") {
				return l, fmt.Errorf("has %.40q, where service times go in service_us, as microseconds", cells[i])
			}
		case l.has(c):
			return l, fmt.Errorf("has both %.40q and %.40q", cells[l.place[c]-1], cells[i])
		default:
			l.place[c] = i + 1
		}
	}
	switch {
	case l.has(timeColumn) && l.has(thinkColumn):
		return l, errors.New("has both time_us and think_us: keep one")
	case !ours && (!l.has(ticksColumn) || !l.has(responseTicksColumn)): // nothing else says that a timestamp counts ticks
		return l, errors.New("lacks time_us or think_us: " + formats)
	case !l.has(opColumn):
		return l, errors.New("lacks op")
	case !l.has(offsetColumn):
		return l, errors.New("lacks offset")
	case !l.has(bytesColumn):
		return l, errors.New("lacks bytes")
	}
	return l, nil
}
