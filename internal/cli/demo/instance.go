package demo

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/trace"
)

const (
	placeholder = "{nbd}"
	// outputShown is how much of a failed command's output its error quotes.
	outputShown = 2000
)

// workload is what an instance does until it is ready. slowness multiplies its think times, if it has any.
type workload func(ctx context.Context, volume local.Volume, slowness float64) error

// replayer boots by replaying a trace, and checks that all instances of all runs read the same bytes.
type replayer struct {
	requests []trace.Step
	expected atomic.Pointer[uint32] // the first instance sets it, unless it is known
}

func (r *replayer) boot(ctx context.Context, volume local.Volume, slowness float64) error {
	client, err := nbd.Dial(ctx, volume.Socket, volume.Name, slog.Default())
	if err != nil {
		return err
	}
	sum, err := trace.Replay(ctx, client, r.requests, slowness)
	if err := errors.Join(err, client.Close()); err != nil {
		return err
	}
	r.expected.CompareAndSwap(nil, &sum)
	if sum != *r.expected.Load() {
		return errors.New("it read wrong bytes")
	}
	return nil
}

// commandWorkload boots by running a command, with no shell, to its end.
func commandWorkload(command []string) (workload, error) {
	if !slices.ContainsFunc(command, func(word string) bool { return strings.Contains(word, placeholder) }) {
		return nil, fmt.Errorf("the command must contain %s, which stands for each instance's NBD URI", placeholder)
	}
	if _, err := exec.LookPath(command[0]); err != nil {
		return nil, err
	}
	return func(ctx context.Context, volume local.Volume, _ float64) error {
		var args []string
		for _, word := range command[1:] {
			args = append(args, strings.ReplaceAll(word, placeholder, volume.URI))
		}
		process := exec.CommandContext(ctx, command[0], args...)
		process.WaitDelay = time.Second
		output, err := process.CombinedOutput()
		if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
			return fmt.Errorf("%s: %w\n%s", command[0], err, output[max(0, len(output)-outputShown):])
		}
		return nil
	}, nil
}
