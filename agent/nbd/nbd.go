// Package nbd serves volumes with the Network Block Device protocol, and has a client that outlives the server.
//
// The two are built so that a restart of the server is a pause and never an error. A server that stops drops its
// connections instead of failing their requests, and closes each only when none of its requests can still reach the
// device. The client waits for that close, connects anew, and sends again whatever was not answered.
//
// The protocol is specified in doc/proto.md of github.com/NetworkBlockDevice/nbd.
package nbd

import (
	"context"
	"net/url"
	"strings"
)

// Device is a disk that may grow and never shrinks. Its methods take any byte alignment, are safe for concurrent use, return
// soon after their context ends, and do not keep p.
//
// The server calls them only for ranges that are not empty and lie inside the device. It passes on an error that wraps
// ENOSPC, EPERM, ENOMEM, EINVAL or EOVERFLOW as such, and others as EIO. One that wraps ESHUTDOWN or [context.Canceled]
// says that the device is stopping: the server drops the connection, so that the client can try again.
type Device interface {
	Size() int64
	// ReadAt fills all of p, or fails.
	ReadAt(ctx context.Context, p []byte, off int64) error
	WriteAt(ctx context.Context, p []byte, off int64) error
	// Zero makes a range read as zeros. It serves both trim and write-zeroes.
	Zero(ctx context.Context, off, n int64) error
	// Flush makes durable every write that has returned, whichever connection it came from.
	Flush(ctx context.Context) error
	// Extent describes the run at off: its length, 0 < n <= limit, and whether it is known to hold only zeros.
	Extent(ctx context.Context, off, limit int64) (n int64, zero bool, err error)
}

// ZeroCopyReader is a [Device] that holds some of its bytes in memory that never changes. The server sends those from where
// they lie, with no copy and no change of goroutine.
type ZeroCopyReader interface {
	// Lend appends to parts the n bytes at off, as ReadAt would give them. It reports false if it would have to wait
	// for them, or fails in any way: the server then calls ReadAt.
	Lend(ctx context.Context, parts [][]byte, off, n int64) ([][]byte, bool)
}

// Lender is the first release's name for [ZeroCopyReader].
//
// Deprecated: Use ZeroCopyReader.
type Lender = ZeroCopyReader

// CacheReader is a [Device] that can answer some reads at once. The server tries it for small reads, which then need no
// change of goroutine. It takes the place of [ZeroCopyReader] on a device that is both.
type CacheReader interface {
	// ReadCached fills p as ReadAt would. It reports false if it would have to wait, or fails in any way: the server
	// then calls ReadAt.
	ReadCached(ctx context.Context, p []byte, off int64) bool
}

// Exports is the set of devices that a server offers. It may change while the server runs.
type Exports interface {
	// Export returns the named device. An error that wraps [io/fs.ErrNotExist] means that there is none, and ends a
	// [Client] that is reconnecting. After any other error, such a client tries again.
	Export(name string) (Device, error)
	Names() []string
}

// URI returns the address of an export on a unix socket, as QEMU and libnbd take it.
func URI(socket, export string) string {
	return "nbd+unix:///" + escape(export) + "?socket=" + escape(socket)
}

// escape percent-encodes all but slashes and unreserved characters. NBD clients do not read "+" as a space.
func escape(s string) string {
	return strings.NewReplacer("+", "%20", "%2F", "/").Replace(url.QueryEscape(s))
}
