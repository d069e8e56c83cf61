package nbd

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/internal/base/bufpool"
)

// simpleBytes and chunkBytes are replies to a client's first request.
func simpleBytes(code uint32) []byte {
	return be.AppendUint64(be.AppendUint32(be.AppendUint32(nil, magicSimpleReply), code), 1)
}

func chunkBytes(flags uint16, kind chunkType, payload ...[]byte) []byte {
	b := be.AppendUint16(be.AppendUint16(be.AppendUint32(nil, magicChunk), flags), uint16(kind))
	return appendString(be.AppendUint64(b, 1), string(slices.Concat(payload...)))
}

func dataBytes(flags uint16, offset uint64, data string) []byte {
	return chunkBytes(flags, chunkData, be.AppendUint64(nil, offset), []byte(data))
}

func holeBytes(flags uint16, offset uint64, length uint32) []byte {
	return chunkBytes(flags, chunkHole, be.AppendUint32(be.AppendUint64(nil, offset), length))
}

// readReplies answer a read of 4 bytes at 100. Where neither data nor errno is set, the read must stay unanswered.
var readReplies = map[string]struct {
	input []byte
	data  string
	errno error
}{
	"simple":        {input: append(simpleBytes(0), "abcd"...), data: "abcd"},
	"out of order":  {input: slices.Concat(dataBytes(0, 103, "d"), holeBytes(0, 101, 2), dataBytes(0, 100, "a"), chunkBytes(flagDone, chunkNone)), data: "a\x00\x00d"},
	"simple error":  {input: simpleBytes(28), errno: syscall.ENOSPC},
	"unknown error": {input: simpleBytes(777), errno: syscall.EINVAL},
	"late error":    {input: slices.Concat(dataBytes(0, 100, "abcd"), chunkBytes(flagDone, chunkErrorBit+9, []byte{0, 0, 0, 5, 0, 0, 7})), errno: syscall.EIO},
	"shutdown":      {input: simpleBytes(codeShutdown)},
	"cut short":     {input: append(simpleBytes(0), "abc"...)},
	"no content":    {input: chunkBytes(flagDone, chunkNone)},
	"gap":           {input: dataBytes(flagDone, 100, "abc")},
	"overlap":       {input: slices.Concat(dataBytes(0, 100, "ab"), dataBytes(flagDone, 101, "bc"))},
	"before":        {input: dataBytes(flagDone, 99, "abcd")},
	"beyond":        {input: dataBytes(flagDone, 101, "abcd")},
	"huge hole":     {input: holeBytes(flagDone, 100, 1<<32-1)},
	"huge chunk":    {input: append(chunkBytes(flagDone, chunkError)[:16], 255, 255, 255, 255)},
	"long message":  {input: chunkBytes(flagDone, chunkError, []byte{0, 0, 0, 5, 0, 9})},
	"wrong type":    {input: chunkBytes(flagDone, chunkBlockStatus, make([]byte, 12))},
	"wrong cookie":  {input: append(simpleBytes(0)[:15], 2, 'a', 'b', 'c', 'd')},
}

// replay gives input to a client as the replies to a request of 4 bytes at 100. It returns the call if it was answered.
func replay(cmd command, input []byte) *call {
	q := &queue{}
	c := &call{request: request{command: cmd, offset: 100, length: 4}, done: make(chan struct{}), data: &bufpool.Buffer{Bytes: []byte("????")}}
	q.submit(c)
	q.take(nil)
	l := &link{in: bufio.NewReaderSize(bytes.NewReader(input), readBufferSize), allocation: true}
	for l.receive(q) == nil {
		if l.answered {
			return c
		}
	}
	return nil
}

func TestClientAcceptsOnlyWholeReads(t *testing.T) {
	for name, want := range readReplies {
		switch c := replay(cmdRead, want.input); {
		case (c == nil) != (want.data == "" && want.errno == nil):
			t.Errorf("%s: answered is %v", name, c != nil)
		case c != nil && (!errors.Is(c.err, want.errno) || c.err == nil && string(c.data.Bytes) != want.data):
			t.Errorf("%s: got %q and %v", name, c.data.Bytes, c.err)
		}
	}
}

func FuzzClient(f *testing.F) {
	for _, reply := range readReplies {
		f.Add(reply.input)
	}
	f.Add(chunkBytes(flagDone, chunkBlockStatus, []byte{0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 3}))
	f.Fuzz(func(t *testing.T, input []byte) {
		if c := replay(cmdRead, input); c != nil && c.err == nil && !bytes.Contains(input, []byte("?")) && bytes.Contains(c.data.Bytes, []byte("?")) {
			t.Errorf("a read succeeded with stale bytes: %q", c.data.Bytes)
		}
		if c := replay(cmdBlockStatus, input); c != nil && c.err == nil && (c.run == 0 || c.run > c.length) {
			t.Errorf("block status succeeded with a run of %d bytes", c.run)
		}
	})
}

// FuzzServer feeds a connection from its first byte. The device panics on a range outside it.
func FuzzServer(f *testing.F) {
	var requests []byte
	for _, c := range []command{cmdRead, cmdWrite, cmdFlush, cmdTrim, cmdWriteZeroes, cmdBlockStatus, 99, cmdDisconnect} {
		if requests = (request{command: c, offset: 4090, length: 8}).appendTo(requests); c == cmdWrite {
			requests = append(requests, "12345678"...)
		}
	}
	f.Add(slices.Concat(clientFlags, optionBytes(optExportName, []byte("disk")), requests))
	f.Add(slices.Concat(clientFlags, optionBytes(optStructuredReply, nil),
		optionBytes(optSetMetaContext, contextData("disk", allocationContext)), optionBytes(optGo, goData("disk")), requests))
	f.Add(slices.Concat(clientFlags, optionBytes(optList, nil), optionBytes(optInfo, goData(strings.Repeat("\xff", 9))),
		optionBytes(optListMetaContext, contextData("disk", "base:")), optionBytes(77, []byte("x")), optionBytes(optAbort, nil)))
	f.Fuzz(func(t *testing.T, input []byte) {
		device := newMemory(8192)
		device.before = func(_ context.Context, c command, off int64) error {
			if off < 0 || off >= device.Size() {
				t.Errorf("a %v at %d reached the device", c, off)
			}
			return nil
		}
		near, far := net.Pipe()
		go func() { _, _ = io.Copy(io.Discard, near) }()
		serveConn(t.Context(), scripted{far, bytes.NewReader(input)}, shelf{"disk": device}, semaphore.NewWeighted(sharedBuffered), quiet)
	})
}

// scripted is a connection whose input is fixed.
type scripted struct {
	net.Conn
	input io.Reader
}

func (s scripted) Read(p []byte) (int, error) { return s.input.Read(p) }
