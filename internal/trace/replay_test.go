package trace

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

// slowDisk takes a millisecond for each request, and logs when it came.
type slowDisk struct {
	content []byte
	began   time.Time
	log     []string
	err     error
}

func newSlowDisk() *slowDisk { return &slowDisk{content: []byte("0123456789"), began: time.Now()} }

func (d *slowDisk) serve(op Op, off int64, n int) error {
	d.log = append(d.log, fmt.Sprintf("%v %s %d+%d", time.Since(d.began), op, off, n))
	time.Sleep(time.Millisecond)
	return d.err
}

func (d *slowDisk) Size() int64                 { return int64(len(d.content)) }
func (d *slowDisk) Flush(context.Context) error { return d.serve(Flush, 0, 0) }

func (d *slowDisk) ReadAt(_ context.Context, p []byte, off int64) error {
	copy(p, d.content[off:])
	return d.serve(Read, off, len(p))
}

func (d *slowDisk) WriteAt(_ context.Context, p []byte, off int64) error {
	copy(d.content[off:], p)
	return d.serve(Write, off, len(p))
}

func TestReplayThinksAfterEachReply(t *testing.T) {
	requests := []Step{
		{Think: 10 * time.Millisecond, Op: Read, Bytes: 4},
		{Op: Write, Offset: 2, Bytes: 2},
		{Think: 4 * time.Millisecond, Op: Flush},
		{Op: Read, Offset: 13, Bytes: 100}, // wraps around, and ends with the disk
	}
	for slowness, want := range map[float64][]string{
		0:   {"0s R 0+4", "1ms W 2+2", "2ms F 0+0", "3ms R 3+7"},
		1:   {"10ms R 0+4", "11ms W 2+2", "16ms F 0+0", "17ms R 3+7"},
		2.5: {"25ms R 0+4", "26ms W 2+2", "37ms F 0+0", "38ms R 3+7"},
	} {
		testenv.InVirtualTime(t, func(t *testing.T) {
			disk := newSlowDisk()
			sum, err := Replay(t.Context(), disk, requests, slowness)
			if err != nil || !slices.Equal(disk.log, want) {
				t.Errorf("slowness %v: got %q, %v; want %q", slowness, disk.log, err, want)
			}
			if sum != crc32.ChecksumIEEE([]byte("0123"+"\x02456789")) {
				t.Errorf("slowness %v: the checksum is not that of the bytes read", slowness)
			}
		})
	}
}

func TestReplayStopsAtAFault(t *testing.T) {
	for want, c := range map[string]struct {
		first   Step
		diskErr error
		served  int
	}{
		"request 1 of the trace: broken":                {first: Step{Op: Flush}, diskErr: errors.New("broken"), served: 1},
		`request 1 of the trace: unknown operation "X"`: {first: Step{Op: "X"}},
		"deadline exceeded":                             {first: Step{Think: time.Hour, Op: Flush}},
	} {
		testenv.InVirtualTime(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			disk := newSlowDisk()
			disk.err = c.diskErr
			_, err := Replay(ctx, disk, []Step{c.first, {Op: Flush}}, 1)
			if err == nil || !strings.Contains(err.Error(), want) || len(disk.log) != c.served {
				t.Errorf("got %v after %q, want %q", err, disk.log, want)
			}
		})
	}
}
