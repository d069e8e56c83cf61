// Package trace replays the disk accesses of a boot, in place of a virtual machine.
package trace

import (
	"bytes"
	_ "embed"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"
)

// DebianBootSize is the size of the image that DebianBoot was recorded on.
const DebianBootSize = 2 << 30

//go:embed debian-boot.csv
var debianBoot []byte

// Op is what a request does.
type Op string

// The operations of a trace.
const (
	Read  Op = "R"
	Write Op = "W"
	Flush Op = "F"
)

// Request is one access, issued Think after the reply to the one before.
type Request struct {
	Think         time.Duration
	Op            Op
	Offset, Bytes int64
}

// DebianBoot returns a boot of the image that hack/debian-image builds, from the kernel's first read until nginx and
// sshd are up. It was recorded under QEMU's software emulation, and its think times are divided by 8 to stand in for
// hardware virtualisation.
func DebianBoot() ([]Request, error) { return parse(bytes.NewReader(debianBoot)) }

var columns = []string{"think_us", "op", "offset", "bytes"}

func parse(r io.Reader) ([]Request, error) {
	rows, err := csv.NewReader(r).ReadAll()
	if err != nil {
		return nil, err
	}
	if len(rows) == 0 || !slices.Equal(rows[0], columns) {
		return nil, fmt.Errorf("a trace has the columns %q", columns)
	}
	var requests []Request
	for i, row := range rows[1:] {
		think, thinkErr := strconv.ParseInt(row[0], 10, 64)
		offset, offsetErr := strconv.ParseInt(row[2], 10, 64)
		length, lengthErr := strconv.ParseInt(row[3], 10, 64)
		if err := errors.Join(thinkErr, offsetErr, lengthErr); err != nil {
			return nil, fmt.Errorf("line %d: %w", i+2, err)
		}
		requests = append(requests, Request{Think: time.Duration(think) * time.Microsecond, Op: Op(row[1]), Offset: offset, Bytes: length})
	}
	return requests, nil
}
