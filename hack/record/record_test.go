package main

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/trace"
)

var discard = slog.New(slog.DiscardHandler)

// imageFolder returns a folder with a small image that ends in part of a block, and with a boot script.
func imageFolder(t *testing.T, script string) (dir string, content []byte) {
	t.Helper()
	dir, content = t.TempDir(), bytes.Repeat([]byte("image..."), (2*blockSize+512)/8)
	if err := errors.Join(
		os.WriteFile(filepath.Join(dir, "debian.raw"), content, 0o600),
		os.WriteFile(filepath.Join(dir, "boot"), []byte("#!/bin/sh\n"+script), 0o700),
	); err != nil {
		t.Fatal(err)
	}
	return dir, content
}

func TestRecordLogsRequestsAndLeavesTheImageAlone(t *testing.T) {
	dir, original := imageFolder(t, "")
	image, err := openSnapshot(filepath.Join(dir, "debian.raw"))
	if err != nil {
		t.Fatal(err)
	}
	defer image.base.Close()
	read := make([]byte, len(original)-1)
	requests, err := record(t.Context(), func(ctx context.Context, s rig) error {
		disk, err := nbd.Dial(ctx, s.socket, export, discard)
		if err != nil {
			return err
		}
		defer disk.Close()
		return errors.Join(disk.WriteAt(ctx, []byte("written"), 8190), disk.Zero(ctx, 8191, 2), disk.Flush(ctx), disk.ReadAt(ctx, read, 1))
	}, rig{recorder: &recorder{snapshot: image}, log: discard})

	want := []trace.Step{
		{Op: trace.Write, Offset: 8190, Bytes: 7}, {Op: trace.Write, Offset: 8191, Bytes: 2}, {Op: trace.Flush},
		{Op: trace.Read, Offset: 1, Bytes: int64(len(read))},
	}
	if err != nil || !slices.Equal(requests, want) {
		t.Errorf("got %v, %v; want %v", requests, err, want)
	}
	if !bytes.Equal(read, slices.Concat(original[1:8190], []byte("w\x00\x00tten"), original[8197:])) {
		t.Error("the workload did not read its writes over the image")
	}
	if after, err := os.ReadFile(image.base.Name()); err != nil || !bytes.Equal(after, original) {
		t.Errorf("the image has changed: %v", err)
	}
}

func TestThinkTimeIsIdleTimeLessTheWaitForACPU(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		var (
			r          recorder
			vcpu, loop time.Duration
		)
		r.measure(&guestWatch{waits: func() map[string]time.Duration { return map[string]time.Duration{"1": vcpu, "2": loop} }})
		after := func(elapsed, vcpuWait, loopWait time.Duration) {
			time.Sleep(elapsed)
			vcpu, loop = vcpu+vcpuWait, loop+loopWait
			r.arrive(trace.Flush, 0, 0)
		}
		after(800, 0, 0) // the first
		r.reply()
		after(800, 0, 0)
		after(800, 0, 0) // with one outstanding
		r.reply()
		time.Sleep(800)
		r.reply()
		after(800, 400, 80)
		r.reply()
		after(800, 1000, 0)
		r.reply()
		r.finish()
		after(800, 0, 0)

		var got []time.Duration
		for _, request := range r.finish() {
			got = append(got, request.Think)
		}
		if want := []time.Duration{0, 100, 0, 50, 0}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

func TestBootBeginsWithTheKernel(t *testing.T) {
	sector, page := trace.Step{Think: 1, Op: trace.Read, Bytes: 512}, trace.Step{Think: 2, Op: trace.Read, Bytes: 4096}
	r := recorder{requests: []trace.Step{sector, sector, page, sector}}
	r.skip(beforeKernel)
	if got, want := r.finish(), []trace.Step{{Op: trace.Read, Bytes: 4096}, sector}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestFailureWritesNoTrace(t *testing.T) {
	for want, c := range map[string]struct{ workload, script, output string }{
		"choose boot or programs": {"build", "", "trace.csv"},
		"is the image":            {"boot", "", "debian.raw"},
		"Kernel panic":            {"boot", "echo Kernel panic", "trace.csv"},
		"got no request":          {"boot", "echo GUEST-READY", "trace.csv"},
	} {
		dir, _ := imageFolder(t, c.script)
		if err := run(t.Context(), dir, c.workload, filepath.Join(dir, c.output), discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
		if files, err := os.ReadDir(dir); err != nil || len(files) != 2 {
			t.Errorf("%s: the folder holds %v, %v", want, files, err)
		}
	}
}
