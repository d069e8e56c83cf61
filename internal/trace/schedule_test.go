package trace

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

const responseHeader = "time_us,op,offset,bytes,response_us\n"

// parallelDisk serves any number of requests at once, and notes when each came, by its offset.
type parallelDisk struct {
	takes func(off int64) time.Duration
	err   error
	began time.Time

	mu      sync.Mutex
	content [256]byte
	arrived map[int64]time.Duration
}

func newParallelDisk(takes func(off int64) time.Duration) *parallelDisk {
	return &parallelDisk{takes: takes, began: time.Now(), arrived: map[int64]time.Duration{}}
}

func (d *parallelDisk) serve(off int64, to, from []byte) error {
	arrived := time.Since(d.began)
	time.Sleep(d.takes(off))
	d.mu.Lock()
	defer d.mu.Unlock()
	d.arrived[off] = arrived
	copy(to, from)
	return d.err
}

func (d *parallelDisk) Size() int64               { return int64(len(d.content)) }
func (*parallelDisk) Flush(context.Context) error { return nil }

func (d *parallelDisk) ReadAt(_ context.Context, p []byte, off int64) error {
	return d.serve(off, p, d.content[off:])
}

func (d *parallelDisk) WriteAt(_ context.Context, p []byte, off int64) error {
	return d.serve(off, d.content[off:], p)
}

func parseSchedule(t *testing.T, text string) Schedule {
	t.Helper()
	s, err := ParseSchedule(strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// TestScheduleKeepsOverlap checks the replay of random traces against the definition, request by request.
func TestScheduleKeepsOverlap(t *testing.T) {
	const requests, slowness = 60, 2
	for seed := range uint64(30) {
		testenv.InVirtualTime(t, func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			var began, ended, takes [requests]time.Duration
			text, now := responseHeader, time.Duration(0)
			for i := range requests {
				began[i], ended[i] = now, now+time.Duration(random.IntN(12))*time.Microsecond
				text += fmt.Sprintf("%d,R,%d,1,%d\n", 1000+now.Microseconds(), i, (ended[i] - now).Microseconds())
				now += time.Duration(random.IntN(4)) * time.Microsecond
				if seed%2 == 1 {
					takes[i] = time.Duration(random.IntN(30)) * time.Microsecond
				}
			}
			s, disk := parseSchedule(t, text), newParallelDisk(func(off int64) time.Duration { return takes[off] })
			if _, err := s.Replay(t.Context(), disk, slowness); err != nil {
				t.Fatal(err)
			}
			if took := time.Since(disk.began); seed%2 == 0 && took != slowness*s.Floor() {
				t.Errorf("seed %d: the floor is %v, and a replay without waits took %v", seed, s.Floor(), took)
			}
			for i := range int64(requests) {
				var recorded, replayed time.Duration
				for other := range i {
					if ended[other] <= began[i] {
						recorded, replayed = max(recorded, ended[other]), max(replayed, disk.arrived[other]+takes[other])
					}
				}
				if want := replayed + slowness*(began[i]-recorded); disk.arrived[i] != want {
					t.Fatalf("seed %d: request %d came at %v, want %v", seed, i, disk.arrived[i], want)
				}
			}
		})
	}
}

func TestScheduleChecksOnlyReadsThatRaceNoWrite(t *testing.T) {
	s := parseSchedule(t, responseHeader+
		"0,R,0,4,9\n1,W,2,4,9\n2,R,3,4,9\n3,R,6,4,9\n"+ // two reads race a write, and the third does not
		"20,W,20,4,9\n21,W,22,4,9\n40,R,23,1,1\n50,R,19,3,1\n") // two writes race for bytes 22 and 23
	sum := func(takes func(int64) time.Duration, damaged int) (sum uint32) {
		testenv.InVirtualTime(t, func(t *testing.T) {
			disk := newParallelDisk(takes)
			disk.content[damaged]++
			var err error
			if sum, err = s.Replay(t.Context(), disk, 0); err != nil {
				t.Fatal(err)
			}
		})
		return sum
	}
	forwards := func(off int64) time.Duration { return time.Duration(off) }
	backwards := func(off int64) time.Duration { return time.Duration(100 - off) }
	want := sum(forwards, 255)
	if sum(backwards, 255) != want {
		t.Error("the checksum depends on the order of the replies")
	}
	if sum(forwards, 9) == want || sum(forwards, 19) == want {
		t.Error("the checksum misses a wrong byte")
	}
}

func TestScheduleStopsAtAFault(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		disk := newParallelDisk(func(int64) time.Duration { return time.Microsecond })
		disk.err = errors.New("broken")
		_, err := parseSchedule(t, responseHeader+"0,R,0,1,10\n5,R,1,1,1\n20,R,2,1,1\n").Replay(t.Context(), disk, 1)
		if !errors.Is(err, disk.err) || len(disk.arrived) != 1 {
			t.Errorf("got %v after requests %v", err, disk.arrived)
		}
	})
}

func TestScheduleFormats(t *testing.T) {
	want := []Step{{Op: Read, Bytes: 512}, {Think: 7 * time.Microsecond, Op: Write, Offset: 512, Bytes: 512}}
	for _, text := range []string{
		header + "\n0,R,0,512\n7,W,512,512\n",
		responseHeader + "110,W,512,512,1\n100,R,0,512,3\n",
		"128166372003061000,host,0,Read,0,512,30\n128166372003061100,host,0,Write,512,512,10\n",
	} {
		if s := parseSchedule(t, text); !slices.Equal(s.Steps, want) || s.Floor() != want[1].Think {
			t.Errorf("%q gives %v, with a floor of %v", text, s.Steps, s.Floor())
		}
	}
	for text, want := range map[string]string{
		"time_us,op,offset,bytes,service_us\n0,R,0,512,3\n": "response_us",
		responseHeader + "0,R,0,512,3\n5,R,0,512\n":         "line 3: response_us",
	} {
		if _, err := ParseSchedule(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}
