package source

import (
	"os"

	"golang.org/x/sys/unix"
)

// enlargePipe lets the writer run ahead while the reader waits for a processor. The default size works too.
func enlargePipe(pipe *os.File) {
	if conn, err := pipe.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { _, _ = unix.FcntlInt(fd, unix.F_SETPIPE_SZ, 1<<20) })
	}
}
