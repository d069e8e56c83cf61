package source

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/mikelolasagasti/xz"
)

var (
	// The memory limit admits a window of maxWindow and not the next larger one. xz uses fewer threads to keep to it.
	xzProgram    = []string{"xz", "--decompress", "--format=xz", "--threads=0", "--memlimit-decompress=160MiB"}
	bzip2Program = []string{"bzip2", "--decompress"}
)

// refillPause lets output gather, so that the reader does not wake for each of a program's writes of 8 KiB or less.
const refillPause = time.Millisecond

// unpacker is the output of a program that decompresses its standard input. The program is given no name and no
// environment. Its errors are those that the library for the same format would return.
type unpacker struct {
	process        *os.Process
	output         *os.File
	large, drained bool         // the pipe holds what the program writes during a pause, and the last read emptied it
	wait           func() error // returns io.EOF after a clean end; the input is not read after it
}

// startUnpacker returns nil, and has read nothing, if there is no such program or it cannot be started.
func startUnpacker(program []string, input io.Reader) *unpacker {
	if len(program) == 0 {
		return nil
	}
	output, sink, large, err := outputPipe()
	if err != nil {
		return nil
	}
	defer sink.Close()
	var complaint strings.Builder
	command := exec.Command(program[0], program[1:]...)
	command.Stdin, command.Stdout, command.Stderr, command.Env = input, sink, &complaint, []string{"LC_ALL=C"}
	if command.Start() != nil {
		_ = output.Close()
		return nil
	}
	return &unpacker{process: command.Process, output: output, large: large, wait: sync.OnceValue(func() error {
		err := command.Wait()
		return unpackerEnd(program[0], err, complaint.String())
	})}
}

func (u *unpacker) Read(p []byte) (int, error) {
	if u.large && u.drained {
		time.Sleep(refillPause)
	}
	n, err := u.output.Read(p)
	u.drained = n < min(len(p), 128<<10)
	if err != nil {
		_ = u.output.Close() // it was only read
		err = u.wait()
	}
	return n, err
}

// stop waits for a read of the input that is under way.
func (u *unpacker) stop() {
	_ = u.process.Kill() // it may have ended
	_ = u.output.Close()
	_ = u.wait()
}

// unpackerEnd interprets how a program ended. A warning counts as an error: bzip2 only warns of a damaged second stream.
func unpackerEnd(name string, err error, complaint string) error {
	exit, failed := errors.AsType[*exec.ExitError](err)
	line, _, _ := strings.Cut(strings.TrimSpace(complaint), "\n")
	switch {
	case failed && !exit.Exited():
		return fault(SourceUnreachable, "running %s: %v", name, err)
	case err != nil && !failed:
		return err
	case err == nil && line == "":
		return io.EOF
	case strings.Contains(line, "Unexpected end of input"), strings.Contains(line, "ends unexpectedly"):
		return io.ErrUnexpectedEOF
	case strings.Contains(line, "Memory usage limit"):
		return xz.ErrMemlimit
	case strings.Contains(line, "Unsupported"):
		return xz.ErrOptions
	case strings.Contains(line, "trailing garbage"):
		return errNoStream
	}
	return fmt.Errorf("%.200s", strings.Replace(line, "(stdin): ", "", 1))
}
