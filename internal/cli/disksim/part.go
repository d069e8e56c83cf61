package disksim

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// Part is a stretch of a trace, in percent of its requests. It serves as the value of a flag.
type Part struct{ From, To float64 }

// Whole is all of a trace.
var Whole = Part{0, 100}

func (p *Part) String() string { return fmt.Sprintf("%g-%g", p.From, p.To) }

// Type names the value in a command's help.
func (p *Part) Type() string { return "FROM-TO" }

// Set reads a part such as 50-100.
func (p *Part) Set(text string) error {
	first, second, _ := strings.Cut(strings.ReplaceAll(text, "%", ""), "-")
	from, fromErr := strconv.ParseFloat(first, 64)
	to, toErr := strconv.ParseFloat(second, 64)
	if inOrder := 0 <= from && from < to && to <= 100; fromErr != nil || toErr != nil || !inOrder {
		return errors.New("give two rising percentages, such as 50-100 for the second half")
	}
	*p = Part{from, to}
	return nil
}

func (p *Part) bounds(requests int) (from, to int) {
	return int(p.From * float64(requests) / 100), int(p.To * float64(requests) / 100)
}
