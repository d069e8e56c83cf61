package nbd

import (
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"syscall"
)

// exportConnections bounds the connections of ServeExport. QEMU makes one, and nbdcopy up to four.
const exportConnections = 8

// ServeExport is [Serve] for clients that may use only the named export, which they also get by the empty name. It
// accepts eight connections at a time. Further ones wait in the kernel, and so take no descriptor of the process.
func ServeExport(ctx context.Context, l net.Listener, exports Exports, name string, readOnly bool, log *slog.Logger) error {
	return serveAtMost(ctx, l, exportConnections, oneExport{exports, name, readOnly}, log)
}

type oneExport struct {
	all      Exports
	name     string
	readOnly bool
}

func (e oneExport) Names() []string { return []string{e.name} }

func (e oneExport) Export(name string) (Device, error) {
	if name != "" && name != e.name {
		return nil, fs.ErrNotExist
	}
	device, err := e.all.Export(e.name)
	if err != nil || !e.readOnly {
		return device, err
	}
	// The server finds its fast paths by the device's methods, so the wrapper must have them too.
	switch fast := device.(type) {
	case CacheReader:
		return struct {
			readOnlyDevice
			CacheReader
		}{readOnlyDevice{device}, fast}, nil
	case ZeroCopyReader:
		return struct {
			readOnlyDevice
			ZeroCopyReader
		}{readOnlyDevice{device}, fast}, nil
	}
	return readOnlyDevice{device}, nil
}

var errReadOnly = fmt.Errorf("the export is read-only: %w", syscall.EPERM)

type readOnlyDevice struct{ Device }

func (readOnlyDevice) WriteAt(context.Context, []byte, int64) error { return errReadOnly }
func (readOnlyDevice) Zero(context.Context, int64, int64) error     { return errReadOnly }
func (readOnlyDevice) readOnly()                                    {}

func isReadOnly(device Device) bool {
	_, ok := device.(interface{ readOnly() })
	return ok
}
