// Package disksim replays traces on modelled drives, and compares the service times with measured ones.
package disksim

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/disk"
)

// maxModelBytes is far more than any model needs, and stops at a disk image that was named by mistake.
const maxModelBytes = 1 << 20

// LoadModel returns the built-in model of that name, or else the model in that YAML file.
func LoadModel(nameOrFile string) (disk.Model, error) {
	m, unknown := disk.ModelNamed(nameOrFile)
	if unknown == nil {
		return m, nil
	}
	file, err := os.Open(nameOrFile)
	if errors.Is(err, fs.ErrNotExist) {
		return m, fmt.Errorf("%w, or name a YAML file that exists", unknown)
	} else if err != nil {
		return m, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxModelBytes+1))
	if err != nil {
		return m, err
	}
	if len(text) > maxModelBytes {
		return m, fmt.Errorf("%s is too large to be a disk model", nameOrFile)
	}
	if m, err = disk.ParseModel(text); err != nil {
		return m, fmt.Errorf("%s: %w", nameOrFile, err)
	}
	return m, nil
}

// LoadTrace reads a trace for a drive, and logs and returns a warning for whatever makes its results doubtful.
//
// Every request that it returns lies within the drive: those beyond it wrap around, with a warning. In a trace of
// think times, each request arrives that long after the bare drive would have finished the one before.
func LoadTrace(path string, m disk.Model) ([]trace.Request, []string, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer file.Close()
	timed, err := trace.ParseTimed(file)
	if err == nil {
		err = wrap(&timed, m)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	if timed.ThinkOnly {
		addService(timed.Requests, m)
	}
	for _, note := range timed.Notes {
		slog.Warn(note, "trace", path)
	}
	return timed.Requests, timed.Notes, nil
}

// wrap brings the requests within the drive. One that would straddle its end stops there instead.
func wrap(timed *trace.Timed, m disk.Model) error {
	capacity := m.Capacity()
	var beyond, firstLine int
	var needed int64
	for i := range timed.Requests {
		r := &timed.Requests[i]
		if r.Bytes > capacity {
			return fmt.Errorf("line %d: the request is larger than %s, which has %d bytes", r.Line, m.Name, capacity)
		}
		if end := r.Offset + r.Bytes; end > capacity {
			beyond, firstLine, needed = beyond+1, cmp.Or(firstLine, r.Line), max(needed, end)
			r.Offset = min(r.Offset%capacity, capacity-r.Bytes)
		}
	}
	if beyond > 0 {
		timed.Notes = append(timed.Notes, fmt.Sprintf(
			"%d of %d requests, the first on line %d, reach beyond the %d bytes of %s and wrap around, which distorts seeks and cache hits: choose a model of at least %d bytes",
			beyond, len(timed.Requests), firstLine, capacity, m.Name, needed))
	}
	return nil
}

// addService delays each request by the service times of those before it.
func addService(requests []trace.Request, m disk.Model) {
	drive := disk.NewDrive(m)
	var served time.Duration
	for i := range requests {
		requests[i].At += served
		served += drive.Serve(requests[i].At, access(requests[i]))
	}
}
