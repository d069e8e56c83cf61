package nbd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"time"
)

// connect makes one attempt to reach an export.
func connect(ctx context.Context, socket, export string) (*link, error) {
	return openLink(ctx, socket, export, (*link).handshake)
}

// openLink returns a link on which negotiate has succeeded.
func openLink(ctx context.Context, socket, export string, negotiate func(*link, string) error) (*link, error) {
	if len(export) > maxString {
		return nil, fmt.Errorf("an export name may have at most %d bytes", maxString)
	}
	conn, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: socket})
	if errors.Is(err, fs.ErrNotExist) {
		// Not wrapped, or it would pass for an unknown export.
		return nil, fmt.Errorf("there is no socket %s", socket)
	}
	if err != nil {
		return nil, err
	}
	widenSendBuffer(conn)
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout))
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })

	l := &link{conn: conn, in: bufio.NewReaderSize(conn, readBufferSize)}
	err = negotiate(l, export)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	_ = conn.SetDeadline(time.Time{})
	return l, nil
}

func (l *link) greet() error {
	f, err := l.next(18)
	if err != nil {
		return fmt.Errorf("reading the server's greeting: %w", err)
	}
	if f.uint64() != magicGreeting || f.uint64() != magicOption || f.uint16()&flagFixedNewstyle == 0 {
		return errors.New("the server does not speak fixed newstyle NBD")
	}
	_, err = l.conn.Write(be.AppendUint32(nil, flagFixedNewstyle))
	return err
}

// inquire learns an export's size, and starts no transmission.
func (l *link) inquire(export string) error {
	if err := l.greet(); err != nil {
		return err
	}
	err := l.askForExport(optInfo, export)
	_ = l.sendOption(optAbort, nil)
	return err
}

func (l *link) handshake(export string) error {
	if err := l.greet(); err != nil {
		return err
	}
	// Block status is a convenience: the link works without it.
	var refused *refusal
	if err := l.askForAllocation(export); err != nil && !errors.As(err, &refused) {
		return err
	}
	err := l.askForExport(optGo, export)
	if errors.As(err, &refused) {
		refused.listed = refused.kind == repErrPolicy && l.lists(export)
		_ = l.sendOption(optAbort, nil)
	}
	return err
}

// lists reports whether the server names an export among those that it has.
func (l *link) lists(export string) (listed bool) {
	err := l.ask(optList, nil, func(kind optionReply, f fields) { listed = listed || kind == repServer && f.string() == export })
	return listed && err == nil
}

func (l *link) askForAllocation(export string) error {
	if err := l.ask(optStructuredReply, nil, func(optionReply, fields) {}); err != nil {
		return err
	}
	query := appendString(be.AppendUint32(appendString(nil, export), 1), allocationContext)
	err := l.ask(optSetMetaContext, query, func(kind optionReply, f fields) {
		if id := f.uint32(); kind == repMetaContext && string(f.rest) == allocationContext {
			l.allocation, l.allocationID = true, id
		}
	})
	l.allocation = l.allocation && err == nil
	return err
}

// askForExport sends optInfo, or optGo, which starts the transmission. It asks for no block sizes, and so holds the server to
// the default: any alignment.
func (l *link) askForExport(o option, export string) error {
	var size uint64
	var flags uint16
	minimum, maximum := uint32(1), uint32(maxPayload)
	err := l.ask(o, be.AppendUint16(appendString(nil, export), 0), func(kind optionReply, f fields) {
		switch item := f.uint16(); {
		case kind == repInfo && item == infoExport:
			size, flags = f.uint64(), f.uint16()
		case kind == repInfo && item == infoBlockSize:
			minimum, _, maximum = f.uint32(), f.uint32(), f.uint32()
		}
	})
	const needed = exportHasFlags | exportFlush | exportWriteZeroes
	switch {
	case err != nil:
		return err
	case flags&exportReadOnly != 0:
		return errors.New("the export is read-only")
	case flags&needed != needed:
		return errors.New("the export lacks flush or write-zeroes")
	case size > math.MaxInt64:
		return fmt.Errorf("the export's size of %d bytes is too large", size)
	case minimum != 1 || maximum < dataPiece:
		return fmt.Errorf("the export takes requests of %d to %d bytes, not of 1 to %d", minimum, maximum, dataPiece)
	}
	l.size = int64(size)
	return nil
}

func (l *link) sendOption(o option, data []byte) error {
	b := be.AppendUint32(be.AppendUint64(nil, magicOption), uint32(o))
	_, err := l.conn.Write(appendString(b, string(data)))
	return err
}

// ask sends an option and passes each reply but the last to visit. If the last is an error, it returns a *refusal.
func (l *link) ask(o option, data []byte, visit func(optionReply, fields)) error {
	if err := l.sendOption(o, data); err != nil {
		return err
	}
	for {
		f, err := l.next(20)
		if err != nil {
			return fmt.Errorf("reading the reply to option %d: %w", o, err)
		}
		magic, answers, kind, length := f.uint64(), option(f.uint32()), optionReply(f.uint32()), f.uint32()
		if magic != magicOptionReply || answers != o || length > maxOption {
			return fmt.Errorf("the reply to option %d is malformed", o)
		}
		if f, err = l.next(length); err != nil {
			return fmt.Errorf("reading the reply to option %d: %w", o, err)
		}
		switch {
		case kind == repAck:
			return nil
		case kind&repError != 0:
			return &refusal{kind: kind, message: wireText(string(f.rest))}
		}
		visit(kind, f)
	}
}

// refusal is an error reply to an option.
type refusal struct {
	kind    optionReply
	message string // may be empty
	// listed says that the trouble is the export's own. An agent that has yet to open its volumes lists none.
	listed bool
}

func (r *refusal) Error() string {
	switch {
	case r.message != "":
		return "the server says: " + r.message
	case r.kind == repErrUnknown:
		return "the server does not know the export"
	}
	return fmt.Sprintf("the server refuses with error %d", r.kind-repError)
}

func (r *refusal) Is(target error) bool { return r.kind == repErrUnknown && target == fs.ErrNotExist }
