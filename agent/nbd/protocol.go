package nbd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"
)

// Limits of this implementation.
const (
	maxPayload       = 32 << 20 // of a read or write; the protocol's default
	preferredBlock   = 4096
	maxString        = 4096
	maxOption        = 64 << 10 // the data of an option or of a reply to one
	maxInFlight      = 128      // requests of one connection
	readBufferSize   = 64 << 10
	handshakeTimeout = 10 * time.Second
	// closeGrace is how long a side that is stopping waits for the other to take its last messages.
	closeGrace = time.Second
)

// be is the byte order of every number on the wire.
var be = binary.BigEndian

// The handshake. Sizes are in bytes.
//
//	server: magicGreeting:8 magicOption:8 flags:2
//	client: flags:4
//	client: magicOption:8 option:4 length:4 data                  } until optGo or optExportName
//	server: magicOptionReply:8 option:4 reply:4 length:4 data ... }
const (
	magicGreeting    uint64 = 0x4e42444d41474943 // "NBDMAGIC"
	magicOption      uint64 = 0x49484156454f5054 // "IHAVEOPT"
	magicOptionReply uint64 = 0x3e889045565a9

	flagFixedNewstyle = 1 << 0
	flagNoZeroes      = 1 << 1

	infoExport    = 0
	infoBlockSize = 3

	allocationContext = "base:allocation"
)

type option uint32

const (
	optExportName      option = 1
	optAbort           option = 2
	optList            option = 3
	optInfo            option = 6
	optGo              option = 7
	optStructuredReply option = 8
	optListMetaContext option = 9
	optSetMetaContext  option = 10
)

type optionReply uint32

const (
	repAck         optionReply = 1
	repServer      optionReply = 2
	repInfo        optionReply = 3
	repMetaContext optionReply = 4

	repError      optionReply = 1 << 31
	repErrUnsup               = repError + 1
	repErrPolicy              = repError + 2
	repErrInvalid             = repError + 3
	repErrUnknown             = repError + 6
	repErrTooBig              = repError + 9
)

// Transmission flags: what an export can do.
const (
	exportHasFlags    = 1 << 0
	exportReadOnly    = 1 << 1
	exportFlush       = 1 << 2
	exportFUA         = 1 << 3
	exportTrim        = 1 << 5
	exportWriteZeroes = 1 << 6
	exportDF          = 1 << 7
	exportMultiConn   = 1 << 8
)

// Transmission.
//
//	request:      magicRequest:4 flags:2 command:2 cookie:8 offset:8 length:4 [data of a write]
//	simple reply: magicSimpleReply:4 error:4 cookie:8 [data of a read]
//	reply chunk:  magicChunk:4 flags:2 type:2 cookie:8 length:4 payload
const (
	magicRequest     = 0x25609513
	magicSimpleReply = 0x67446698
	magicChunk       = 0x668e33ef

	requestSize     = 28
	simpleReplySize = 16
	chunkHeaderSize = 20

	flagFUA    = 1 << 0
	flagNoHole = 1 << 1
	flagDF     = 1 << 2
	flagReqOne = 1 << 3

	flagDone = 1 << 0 // on the last chunk of a reply

	stateHole = 1 << 0
	stateZero = 1 << 1
)

type chunkType uint16

const (
	chunkNone        chunkType = 0
	chunkData        chunkType = 1 // offset:8 data
	chunkHole        chunkType = 2 // offset:8 length:4
	chunkBlockStatus chunkType = 5 // context:4 (length:4 state:4)...
	chunkErrorBit    chunkType = 1 << 15
	chunkError                 = chunkErrorBit + 1 // error:4 length:2 message
)

type command uint16

const (
	cmdRead        command = 0
	cmdWrite       command = 1
	cmdDisconnect  command = 2
	cmdFlush       command = 3
	cmdTrim        command = 4
	cmdWriteZeroes command = 6
	cmdBlockStatus command = 7
)

var commandNames = map[command]string{
	cmdRead: "read", cmdWrite: "write", cmdDisconnect: "disconnect", cmdFlush: "flush",
	cmdTrim: "trim", cmdWriteZeroes: "write-zeroes", cmdBlockStatus: "block-status",
}

func (c command) String() string {
	if name, ok := commandNames[c]; ok {
		return name
	}
	return fmt.Sprintf("command %d", uint16(c))
}

func (c command) writes() bool { return c == cmdWrite || c == cmdTrim || c == cmdWriteZeroes }

type request struct {
	flags   uint16
	command command
	cookie  uint64
	offset  uint64
	length  uint32
}

func parseRequest(b []byte) (request, error) {
	if magic := be.Uint32(b); magic != magicRequest {
		return request{}, fmt.Errorf("a request starts with %#x instead of its magic number", magic)
	}
	return request{be.Uint16(b[4:]), command(be.Uint16(b[6:])), be.Uint64(b[8:]), be.Uint64(b[16:]), be.Uint32(b[24:])}, nil
}

func (r request) appendTo(b []byte) []byte {
	b = be.AppendUint32(b, magicRequest)
	b = be.AppendUint16(b, r.flags)
	b = be.AppendUint16(b, uint16(r.command))
	b = be.AppendUint64(b, r.cookie)
	b = be.AppendUint64(b, r.offset)
	return be.AppendUint32(b, r.length)
}

// checkRange refuses a range that does not lie inside a device, with the error that the protocol gives the command.
func checkRange(c command, offset, length, size uint64) error {
	if offset <= size && length <= size-offset {
		return nil
	}
	errno := syscall.EINVAL
	if c == cmdWrite || c == cmdWriteZeroes {
		errno = syscall.ENOSPC
	}
	return fmt.Errorf("%d bytes at %d are outside the export of %d bytes: %w", length, offset, size, errno)
}

const (
	codeIO       = 5
	codeInvalid  = 22
	codeShutdown = 108
)

// errorCodes pairs the protocol's error numbers with this system's. Where a code repeats, its first line is its meaning.
var errorCodes = []struct {
	code  uint32
	errno syscall.Errno
}{
	{28, syscall.ENOSPC}, {28, syscall.EDQUOT}, {28, syscall.EFBIG},
	{1, syscall.EPERM}, {codeIO, syscall.EIO}, {12, syscall.ENOMEM}, {codeInvalid, syscall.EINVAL},
	{75, syscall.EOVERFLOW}, {codeShutdown, syscall.ESHUTDOWN},
}

func codeOf(err error) uint32 {
	for _, e := range errorCodes {
		if errors.Is(err, e.errno) {
			return e.code
		}
	}
	return codeIO
}

func errnoOf(code uint32) syscall.Errno {
	for _, e := range errorCodes {
		if e.code == code {
			return e.errno
		}
	}
	return syscall.EINVAL
}

// wireText makes a message fit the protocol's rules for strings: UTF-8, no NUL, of bounded length.
func wireText(s string) string {
	return strings.ToValidUTF8(strings.ReplaceAll(s[:min(len(s), maxString/4)], "\x00", ""), "")
}

func appendString(b []byte, s string) []byte {
	return append(be.AppendUint32(b, uint32(len(s))), s...)
}

// fields takes a message apart. Past the end it yields zeros and remembers that the message was short.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) take(n uint32) []byte {
	if uint64(n) > uint64(len(f.rest)) {
		f.rest, f.short = nil, true
		return nil
	}
	b := f.rest[:n]
	f.rest = f.rest[n:]
	return b
}

func (f *fields) number(size uint32) (n uint64) {
	for _, b := range f.take(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (f *fields) uint16() uint16 { return uint16(f.number(2)) }
func (f *fields) uint32() uint32 { return uint32(f.number(4)) }
func (f *fields) uint64() uint64 { return f.number(8) }
func (f *fields) string() string { return string(f.take(f.uint32())) }

// complete reports whether the message held exactly what was taken.
func (f *fields) complete() bool { return !f.short && len(f.rest) == 0 }
