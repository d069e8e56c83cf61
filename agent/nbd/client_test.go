package nbd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

const (
	loadWorkers = 6
	loadRegion  = 2 * dataPiece
	loadSize    = loadWorkers * loadRegion
)

// loadThroughRestarts checks every byte of random operations on a device of zeros, while restart is called again and
// again. It returns what the device should hold.
func loadThroughRestarts(t *testing.T, client *Client, restarts int, restart func()) []byte {
	model, noise := make([]byte, loadSize), randomBytes(7, loadRegion)
	ctx, fail := context.WithCancelCause(t.Context())
	defer fail(nil)
	var workers sync.WaitGroup
	var enough atomic.Bool
	progress := make(chan struct{})
	for w := range loadWorkers {
		workers.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(w)))
			for !enough.Load() && ctx.Err() == nil {
				n := 1 + random.IntN([]int{600, 20_000, 20_000, loadRegion}[random.IntN(4)])
				off := w*loadRegion + random.IntN(loadRegion-n+1)
				if err := operate(ctx, client, random.IntN(8), model[off:][:n], noise[random.IntN(loadRegion-n+1):], int64(off)); err != nil {
					fail(fmt.Errorf("%d bytes at %d: %w", n, off, err))
				}
				select {
				case progress <- struct{}{}:
				default:
				}
			}
		})
	}
	for i := 1; i < 20*(restarts+1) && ctx.Err() == nil; i++ {
		select {
		case <-progress:
		case <-ctx.Done():
		}
		if i%20 == 0 {
			restart()
		}
	}
	enough.Store(true)
	workers.Wait()
	check(t, context.Cause(ctx))
	check(t, operate(ctx, client, opRead, model, nil, 0))
	return model
}

// opRead is one of the kinds for which operate reads.
const opRead = 7

// operate applies one of eight kinds of operation to both the device and its model.
func operate(ctx context.Context, device Device, kind int, model, noise []byte, off int64) error {
	switch kind {
	case 0, 1, 2:
		copy(model, noise)
		return device.WriteAt(ctx, model, off)
	case 3:
		clear(model)
		return errors.Join(device.Zero(ctx, off, int64(len(model))), device.Flush(ctx))
	case 4:
		n, zero, err := device.Extent(ctx, off, int64(len(model)))
		if err == nil && (n <= 0 || n > int64(len(model)) || zero && !allZero(model[:n])) {
			return fmt.Errorf("a wrong run of %d bytes, zero=%v", n, zero)
		}
		return err
	}
	got := make([]byte, len(model))
	err := device.ReadAt(ctx, got, off)
	if err == nil && !bytes.Equal(got, model) {
		return errors.New("wrong bytes")
	}
	return err
}

func TestClientRidesOutRestarts(t *testing.T) {
	socket, device := newSocket(t), newMemory(loadSize)
	stop := serve(t, socket, shelf{"disk": device})
	want := loadThroughRestarts(t, dial(t, socket), 10, func() {
		stop()
		stop = serve(t, socket, shelf{"disk": device})
	})
	if !bytes.Equal(device.contents(), want) {
		t.Error("the device differs from the model")
	}
}

// startProgram runs a server program until the test ends or stop is called, and returns once it takes connections.
func startProgram(t *testing.T, socket string, args []string) (stop func(os.Signal)) {
	testenv.NeedPrograms(t, args[0])
	_ = os.Remove(socket)
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	var output bytes.Buffer
	cmd.Stderr = &output
	check(t, cmd.Start())
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = cmd.Wait()
	}()
	t.Cleanup(func() { <-exited })
	for {
		if conn, err := net.Dial("unix", socket); err == nil {
			_ = conn.Close()
			return func(signal os.Signal) {
				_ = cmd.Process.Signal(signal)
				<-exited
			}
		}
		select {
		case <-exited:
			t.Fatalf("%q exited: %s", args, &output)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

func TestClientRidesOutRestartsOfOtherServers(t *testing.T) {
	for name, command := range map[string]string{
		"qemu-nbd":               "qemu-nbd --persistent --shared=0 --format=raw --discard=unmap --export-name=disk --socket SOCKET FILE",
		"nbdkit":                 "nbdkit --foreground --unix SOCKET file FILE",
		"nbdkit, simple replies": "nbdkit --foreground --no-sr --unix SOCKET file FILE",
	} {
		t.Run(name, func(t *testing.T) {
			socket, file := newSocket(t), filepath.Join(t.TempDir(), "disk.raw")
			check(t, os.WriteFile(file, nil, 0o600))
			check(t, os.Truncate(file, loadSize))
			args := strings.Fields(command)
			args[slices.Index(args, "SOCKET")], args[len(args)-1] = socket, file
			stop := startProgram(t, socket, args)
			want := loadThroughRestarts(t, dial(t, socket), 3, func() {
				stop(syscall.SIGKILL)
				stop = startProgram(t, socket, args)
			})
			got, err := os.ReadFile(file)
			check(t, err)
			if !bytes.Equal(got, want) {
				t.Error("the file differs from the model")
			}
		})
	}
}

func TestClientSplitsLargeCalls(t *testing.T) {
	socket, device := newSocket(t), newMemory(maxPayload+dataPiece)
	serve(t, socket, shelf{"disk": device})
	client, content := dial(t, socket), randomBytes(1, maxPayload+3)
	check(t, client.WriteAt(t.Context(), content, 5))
	check(t, operate(t.Context(), client, opRead, content, nil, 5))
	if !bytes.Equal(device.contents()[5:][:len(content)], content) {
		t.Error("the device differs from what was written")
	}
}

func TestClientErrors(t *testing.T) {
	ctx, socket, device := t.Context(), newSocket(t), newMemory(16<<20)
	device.before = func(_ context.Context, c command, off int64) error {
		if c == cmdWrite && off == 2<<20 {
			return fmt.Errorf("the overlay is full: %w", syscall.ENOSPC)
		}
		return nil
	}
	if _, err := Dial(ctx, socket, "disk", quiet); err == nil || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("without a server: %v", err)
	}
	serve(t, socket, shelf{"disk": device})
	client := dial(t, socket)

	_, unknown := Dial(ctx, socket, "missing", quiet)
	_, _, extent := client.Extent(ctx, device.Size(), 1)
	full := client.WriteAt(ctx, make([]byte, 12<<20), 0)
	if !strings.Contains(fmt.Sprint(full), "the overlay is full") {
		t.Errorf("the server's message is missing from: %v", full)
	}
	for i, c := range []struct{ got, want error }{
		{unknown, fs.ErrNotExist},
		{full, syscall.ENOSPC},
		{extent, syscall.EINVAL},
		{client.ReadAt(ctx, make([]byte, 2), device.Size()-1), syscall.EINVAL},
		{client.WriteAt(ctx, make([]byte, 2), device.Size()-1), syscall.ENOSPC},
		{client.Zero(ctx, -1, 1), syscall.EINVAL},
		{client.ReadAt(ctx, nil, device.Size()), nil},
		{client.Flush(ctx), nil},
		{client.Close(), nil},
		{client.Flush(ctx), fs.ErrClosed},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("case %d: got %v, want %v", i, c.got, c.want)
		}
	}
}

func TestClientGivesUpOnAChangedExport(t *testing.T) {
	for want, exports := range map[string]shelf{"without the export": {}, "2048 bytes instead of 4096": {"disk": newMemory(2048)}} {
		socket := newSocket(t)
		stop := serve(t, socket, shelf{"disk": newMemory(4096)})
		client := dial(t, socket)
		stop()
		waiting := inBackground(func() error { return client.Flush(t.Context()) })
		serve(t, socket, exports)
		for _, err := range []error{<-waiting, client.Flush(t.Context())} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want an error with %q", err, want)
			}
		}
	}
}

// slowStart is unavailable for its first few look-ups.
type slowStart struct {
	shelf
	lookups atomic.Int32
}

func (s *slowStart) Export(name string) (Device, error) {
	if s.lookups.Add(1) <= 4 {
		return nil, errors.New("still recovering")
	}
	return s.shelf.Export(name)
}

func TestClientWaitsUntilTheExportOrItsCallerGivesWay(t *testing.T) {
	socket, device := newSocket(t), newMemory(4096)
	stop := serve(t, socket, shelf{"disk": device})
	client := dial(t, socket)
	stop()

	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := client.WriteAt(ctx, []byte{1}, 0); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v, want the context's error", err)
	}
	stop = serve(t, socket, &slowStart{shelf: shelf{"disk": device}})
	check(t, operate(t.Context(), client, opRead, []byte{0}, nil, 0))

	stop()
	waiting := inBackground(func() error { return client.Flush(t.Context()) })
	check(t, client.Close())
	if err := <-waiting; !errors.Is(err, fs.ErrClosed) {
		t.Errorf("got %v, want that the client is closed", err)
	}
}
