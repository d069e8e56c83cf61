package source

import (
	"os"

	"golang.org/x/sys/unix"
)

// outputPipe returns a pipe that Go's poller does not watch, since that would wake a thread for each of the program's
// small writes. large means that it holds 1 MiB.
func outputPipe() (r, w *os.File, large bool, err error) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC); err != nil {
		return nil, nil, false, err
	}
	_, refused := unix.FcntlInt(uintptr(ends[0]), unix.F_SETPIPE_SZ, 1<<20)
	return os.NewFile(uintptr(ends[0]), "pipe"), os.NewFile(uintptr(ends[1]), "pipe"), refused == nil, nil
}
