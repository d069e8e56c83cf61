package nbd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
)

// allocationID is the number by which the server's replies name allocationContext.
const allocationID = 1

var errLeft = errors.New("the client ended the handshake")

// terms is what a handshake settles.
type terms struct {
	name       string
	device     Device
	size       uint64
	structured bool // replies with a payload or an error come as chunks
	allocation bool // block status may be asked for
}

// negotiation is the server's side of a handshake.
type negotiation struct {
	terms
	ctx           context.Context
	in            *bufio.Reader
	out           *bufio.Writer // keeps its first error for Flush
	exports       Exports
	noZeroes      bool
	allocationFor string // the export for which terms.allocation was asked
	option        option // the one being answered
}

// run returns nil once the client has chosen an export.
func (n *negotiation) run() error {
	greeting := be.AppendUint64(be.AppendUint64(nil, magicGreeting), magicOption)
	_, _ = n.out.Write(be.AppendUint16(greeting, flagFixedNewstyle|flagNoZeroes))
	if err := n.out.Flush(); err != nil {
		return err
	}
	var header [16]byte
	if _, err := io.ReadFull(n.in, header[:4]); err != nil {
		return err
	}
	flags := be.Uint32(header[:])
	if flags&^(flagFixedNewstyle|flagNoZeroes) != 0 {
		return fmt.Errorf("unknown client flags in %#x", flags)
	}
	n.noZeroes = flags&flagNoZeroes != 0

	for n.device == nil {
		if _, err := io.ReadFull(n.in, header[:]); err != nil {
			return err
		}
		if magic := be.Uint64(header[:]); magic != magicOption {
			return fmt.Errorf("an option starts with %#x instead of its magic number", magic)
		}
		n.option = option(be.Uint32(header[8:]))
		if err := n.answer(be.Uint32(header[12:])); err != nil {
			return err
		}
		// A server that is stopping may have lost its exports already, and must not say that they do not exist.
		if err := n.ctx.Err(); err != nil {
			return err
		}
		if err := n.out.Flush(); err != nil {
			return err
		}
		if n.option == optAbort {
			return errLeft
		}
	}
	return nil
}

// answer reads the data of an option and replies. An error ends the connection.
func (n *negotiation) answer(length uint32) error {
	if n.option == optSetMetaContext {
		n.allocation = false // even if the option fails
	}
	if length > maxOption {
		if n.option == optExportName {
			return fmt.Errorf("an export name of %d bytes is too long", length)
		}
		n.refuse(repErrTooBig, fmt.Sprintf("an option may have at most %d bytes", maxOption))
		_, err := io.CopyN(io.Discard, n.in, int64(length))
		return err
	}
	data := make([]byte, length)
	if _, err := io.ReadFull(n.in, data); err != nil {
		return err
	}
	if length > 0 && (n.option == optList || n.option == optStructuredReply) {
		n.refuse(repErrInvalid, "this option takes no data")
		return nil
	}

	switch n.option {
	case optExportName:
		return n.exportName(string(data))
	case optAbort:
		n.reply(repAck, nil)
	case optList:
		for _, name := range n.exports.Names() {
			n.reply(repServer, appendString(nil, name))
		}
		n.reply(repAck, nil)
	case optInfo, optGo:
		n.info(fields{rest: data})
	case optStructuredReply:
		n.structured = true
		n.reply(repAck, nil)
	case optListMetaContext, optSetMetaContext:
		n.metaContext(fields{rest: data})
	default:
		n.refuse(repErrUnsup, fmt.Sprintf("option %d is not supported", n.option))
	}
	return nil
}

// exportName is the old way to choose an export, which has no reply for an error.
func (n *negotiation) exportName(name string) error {
	device, err := n.exports.Export(name)
	if err != nil {
		return fmt.Errorf("opening export %q: %w", wireText(name), err)
	}
	n.choose(name, device)
	_, _ = n.out.Write(n.appendExport(nil, device))
	if !n.noZeroes {
		_, _ = n.out.Write(make([]byte, 124))
	}
	return nil
}

func (n *negotiation) info(f fields) {
	name := f.string()
	f.take(2 * uint32(f.uint16())) // the items asked for: every client gets the same two
	device := n.open(name, f)
	if device == nil {
		return
	}
	n.reply(repInfo, n.appendExport(be.AppendUint16(nil, infoExport), device))
	sizes := be.AppendUint16(nil, infoBlockSize)
	for _, size := range []uint32{1, preferredBlock, maxPayload} {
		sizes = be.AppendUint32(sizes, size)
	}
	n.reply(repInfo, sizes)
	n.reply(repAck, nil)
	if n.option == optGo {
		n.choose(name, device)
	}
}

func (n *negotiation) metaContext(f fields) {
	listing := n.option == optListMetaContext
	if !listing && !n.structured {
		n.refuse(repErrInvalid, "metadata contexts need structured replies")
		return
	}
	name := f.string()
	queries := f.uint32()
	matched := listing && queries == 0
	for ; queries > 0 && !f.short; queries-- {
		query := f.string()
		matched = matched || query == allocationContext || listing && query == "base:"
	}
	if n.open(name, f) == nil {
		return
	}
	if matched {
		var id uint32
		if !listing {
			id, n.allocation, n.allocationFor = allocationID, true, name
		}
		n.reply(repMetaContext, append(be.AppendUint32(nil, id), allocationContext...))
	}
	n.reply(repAck, nil)
}

// open returns the export that a fully parsed option names, or refuses the option and returns nil.
func (n *negotiation) open(name string, f fields) Device {
	if !f.complete() {
		n.refuse(repErrInvalid, "the lengths in this option do not add up")
		return nil
	}
	if len(name) > maxString {
		n.refuse(repErrTooBig, fmt.Sprintf("an export name may have at most %d bytes", maxString))
		return nil
	}
	device, err := n.exports.Export(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		n.refuse(repErrUnknown, fmt.Sprintf("there is no export %q", name))
	case err != nil:
		n.refuse(repErrPolicy, fmt.Sprintf("export %q is unavailable: %v", name, err))
	default:
		return device
	}
	return nil
}

func (n *negotiation) choose(name string, device Device) {
	n.name, n.device, n.size = name, device, uint64(device.Size())
	n.allocation = n.allocation && n.allocationFor == name
}

// appendExport appends a device's size and transmission flags.
func (n *negotiation) appendExport(b []byte, device Device) []byte {
	var flags uint16 = exportHasFlags | exportFlush | exportFUA | exportTrim | exportWriteZeroes | exportMultiConn
	if isReadOnly(device) {
		flags = exportHasFlags | exportReadOnly | exportFlush | exportMultiConn
	}
	if n.structured {
		flags |= exportDF
	}
	return be.AppendUint16(be.AppendUint64(b, uint64(device.Size())), flags)
}

func (n *negotiation) reply(kind optionReply, data []byte) {
	b := be.AppendUint64(nil, magicOptionReply)
	for _, field := range []uint32{uint32(n.option), uint32(kind), uint32(len(data))} {
		b = be.AppendUint32(b, field)
	}
	_, _ = n.out.Write(append(b, data...))
}

func (n *negotiation) refuse(kind optionReply, message string) {
	n.reply(kind, []byte(wireText(message)))
}
