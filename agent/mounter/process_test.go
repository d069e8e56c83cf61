package mounter_test

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// What a mounter logs when it owns the mounts, when it has passed them on, and when it must wait for them.
const (
	serving    = "The mounter is serving"
	handedOver = "Handed the mounts over"
	notYet     = "cannot hand over yet"
)

// process is a mounter's process.
type process struct {
	t    *testing.T
	cmd  *exec.Cmd
	wait func() error

	mu  sync.Mutex
	log strings.Builder
}

func (n *node) start(env ...string) *process {
	p := &process{t: n.t, cmd: exec.Command(os.Args[0])}
	p.cmd.Env = append(append(os.Environ(), rootVariable+"="+n.root, "GORACE=atexit_sleep_ms=0"), env...)
	p.cmd.Stderr, p.wait = p, sync.OnceValue(p.cmd.Wait)
	must(n.t, p.cmd.Start())
	n.started = append(n.started, p)
	return p
}

func (p *process) Write(line []byte) (int, error) {
	p.mu.Lock()
	p.log.Write(line)
	p.mu.Unlock()
	return p.t.Output().Write(line)
}

func (p *process) logged(text string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return strings.Contains(p.log.String(), text)
}

func (p *process) await(text string) {
	p.t.Helper()
	eventually(p.t, "a mounter logs "+text, func() bool { return p.logged(text) })
}

func (p *process) end(signal os.Signal) error {
	return errors.Join(p.cmd.Process.Signal(signal), p.wait())
}

// freezingLog stops the process once, after a line that contains a text.
type freezingLog struct{ text string }

func (l *freezingLog) Write(line []byte) (int, error) {
	n, err := os.Stderr.Write(line)
	if l.text != "" && bytes.Contains(line, []byte(l.text)) {
		l.text = ""
		runtime.LockOSThread() // a signal for the process could let this thread run on for a while
		defer runtime.UnlockOSThread()
		err = unix.Tgkill(os.Getpid(), unix.Gettid(), unix.SIGSTOP)
	}
	return n, err
}
