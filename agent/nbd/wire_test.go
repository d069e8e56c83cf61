package nbd

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"testing"

	"golang.org/x/sync/semaphore"
)

// wire speaks the protocol by hand, to send what no real client or server would.
type wire struct {
	t    *testing.T
	conn net.Conn
	stop context.CancelFunc // shuts the server down
}

// openWire connects to a server through a pipe, which works under synctest, and reads the greeting.
func openWire(t *testing.T, exports Exports) *wire {
	t.Helper()
	return openSharingWire(t, exports, semaphore.NewWeighted(sharedBuffered))
}

func openSharingWire(t *testing.T, exports Exports, shared *semaphore.Weighted) *wire {
	t.Helper()
	near, far := net.Pipe()
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		serveConn(ctx, far, exports, shared, quiet)
	}()
	t.Cleanup(func() {
		_ = near.Close()
		<-done
	})
	w := &wire{t, near, stop}
	if got := string(w.read(18)); got != "NBDMAGICIHAVEOPT\x00\x03" {
		t.Fatalf("the greeting is %q", got)
	}
	return w
}

// enterWire goes on to the transmission of a device, with simple replies.
func enterWire(t *testing.T, device Device) *wire {
	t.Helper()
	return openWire(t, shelf{"disk": device}).enter()
}

func (w *wire) enter() *wire {
	w.t.Helper()
	w.write(clientFlags, optionBytes(optExportName, []byte("disk")))
	w.read(10)
	return w
}

// acceptWire plays the server, from the end of the handshake on.
func acceptWire(t *testing.T, l net.Listener) *wire {
	t.Helper()
	conn, err := l.Accept()
	check(t, err)
	exports := shelf{"disk": newMemory(4096)}
	n := negotiation{ctx: t.Context(), in: bufio.NewReader(conn), out: bufio.NewWriter(conn), exports: exports}
	check(t, n.run())
	return &wire{t: t, conn: conn}
}

var clientFlags = []byte{0, 0, 0, flagFixedNewstyle | flagNoZeroes}

func optionBytes(o option, data []byte) []byte {
	return appendString(be.AppendUint32(be.AppendUint64(nil, magicOption), uint32(o)), string(data))
}

func goData(name string) []byte { return be.AppendUint16(appendString(nil, name), 0) }

func contextData(name string, queries ...string) []byte {
	b := be.AppendUint32(appendString(nil, name), uint32(len(queries)))
	for _, query := range queries {
		b = appendString(b, query)
	}
	return b
}

func (w *wire) write(parts ...[]byte) {
	w.t.Helper()
	_, err := w.conn.Write(slices.Concat(parts...))
	check(w.t, err)
}

func (w *wire) read(n uint32) []byte {
	w.t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(w.conn, b)
	check(w.t, err)
	return b
}

// ask sends an option and returns the kinds of its replies.
func (w *wire) ask(o option, data []byte) (kinds []optionReply) {
	w.t.Helper()
	w.write(optionBytes(o, data))
	for {
		header := w.read(20)
		w.read(be.Uint32(header[16:]))
		kind := optionReply(be.Uint32(header[12:]))
		if kinds = append(kinds, kind); kind == repAck || kind&repError != 0 {
			return kinds
		}
	}
}

// reply reads the header of a simple reply.
func (w *wire) reply() (code uint32, cookie uint64) {
	w.t.Helper()
	b := w.read(simpleReplySize)
	if be.Uint32(b) != magicSimpleReply {
		w.t.Fatalf("%x is not a simple reply", b)
	}
	return be.Uint32(b[4:]), be.Uint64(b[8:])
}

func (w *wire) expectEnd() {
	w.t.Helper()
	if n, err := w.conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		w.t.Fatalf("read %d bytes and %v, want the end of the connection", n, err)
	}
}
