package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

const header = "think_us,op,offset,bytes"

// Format writes steps in the form that Parse reads. Think times are rounded to microseconds.
func Format(w io.Writer, steps []Step) error {
	out := bufio.NewWriter(w) // keeps its first error for Flush
	fmt.Fprintln(out, header)
	for _, s := range steps {
		fmt.Fprintf(out, "%d,%s,%d,%d\n", s.Think.Round(time.Microsecond).Microseconds(), s.Op, s.Offset, s.Bytes)
	}
	return out.Flush()
}

// ReadFile parses the trace in a file. Its errors name the file.
func ReadFile(path string) ([]Step, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	steps, err := Parse(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return steps, nil
}

// Parse reads a trace of at least one step: CSV with the columns think_us, op, offset and bytes, in any order.
// It takes the encodings, separators, titles and empty rows that spreadsheets write, and refuses a value that can be
// read in two ways. docs/traces.md has the rules.
func Parse(r io.Reader) ([]Step, error) {
	t, err := openTable(r)
	if err != nil {
		return nil, err
	}
	if !t.has(thinkColumn) {
		return nil, errors.New("a trace to replay has the columns " + header +
			" (think_us is the pause after the reply to the request before, not a timestamp)")
	}
	return t.steps()
}

// steps reads a table of think times.
func (t *table) steps() ([]Step, error) {
	var steps []Step
	err := t.each(func(r row) error {
		steps = append(steps, Step{Think: time.Duration(r.when), Op: r.op, Offset: r.offset, Bytes: r.bytes})
		return nil
	})
	if err != nil {
		return nil, err
	}
	if err := t.when.exact(); err != nil {
		return nil, err
	}
	return steps, nil
}
