package nbd

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"

	"github.com/paceline-io/paceline/internal/base/bufpool"
)

// receive reads a simple reply or one chunk of a structured one. After an error the link is of no further use, and the
// call concerned stays unanswered.
func (l *link) receive(q *queue) error {
	f, err := l.next(simpleReplySize)
	if err != nil {
		return err
	}
	magic, word, cookie := f.uint32(), f.uint32(), f.uint64()
	if magic != magicSimpleReply && magic != magicChunk {
		return fmt.Errorf("a reply starts with %#x instead of a magic number", magic)
	}
	c := q.find(cookie)
	if c == nil || c.command == cmdBlockStatus && !l.allocation {
		return fmt.Errorf("a reply has the cookie %d, which no request has", cookie)
	}

	last := true
	switch {
	case magic == magicChunk:
		last = word>>16&flagDone != 0
		err = l.chunk(c, chunkType(word))
	case word != 0:
		err = c.fail(word, "")
	case c.command == cmdRead:
		err = l.content(c, c.offset, c.length, false)
	}
	if err != nil || !last {
		return err
	}
	if c.err == nil && !c.complete() {
		return fmt.Errorf("the reply to a %v of %d bytes is incomplete", c.command, c.length)
	}
	l.answered = true
	q.answer(c)
	return nil
}

// next returns the next n bytes, which must fit the read buffer. They are valid until the next read.
func (l *link) next(n uint32) (fields, error) {
	b, err := l.in.Peek(int(n))
	if err != nil {
		return fields{}, err
	}
	_, _ = l.in.Discard(len(b))
	return fields{rest: b}, nil
}

// chunk reads the length and the payload of a chunk.
func (l *link) chunk(c *call, kind chunkType) error {
	f, err := l.next(chunkHeaderSize - simpleReplySize)
	if err != nil {
		return err
	}
	length := f.uint32()
	if kind == chunkData && c.command == cmdRead && length > 8 {
		if f, err = l.next(8); err != nil {
			return err
		}
		return l.content(c, f.uint64(), length-8, false)
	}

	if length > readBufferSize {
		return fmt.Errorf("a chunk of type %d has %d bytes", kind, length)
	}
	if f, err = l.next(length); err != nil {
		return err
	}
	switch {
	case kind == chunkNone && length == 0:
		return nil
	case kind == chunkHole && c.command == cmdRead && length == 12:
		return l.content(c, f.uint64(), f.uint32(), true)
	case kind == chunkBlockStatus && c.command == cmdBlockStatus && length >= 12 && f.uint32() == l.allocationID:
		c.run = min(f.uint32(), c.length)
		c.zero = f.uint32()&stateZero != 0
		return nil
	case kind&chunkErrorBit != 0:
		code := f.uint32()
		if message := f.take(uint32(f.uint16())); !f.short {
			return c.fail(code, string(message))
		}
	}
	return fmt.Errorf("a chunk of type %d and %d bytes does not answer a %v", kind, length, c.command)
}

// content takes in a part of a read: zeros if it is a hole, otherwise the next bytes of the link.
func (l *link) content(c *call, offset uint64, length uint32, hole bool) error {
	if length == 0 || length > c.length-c.filled || offset < c.offset || offset-c.offset > uint64(c.length-length) {
		return fmt.Errorf("%d bytes at %d are not part of a read of %d bytes at %d", length, offset, c.length, c.offset)
	}
	if c.data == nil {
		c.data = bufpool.Get(int(c.length))
	}
	start := uint32(offset - c.offset)
	c.filled += length
	if length < c.length {
		c.parts = append(c.parts, span{start, start + length})
	}
	part := c.data.Bytes[start:][:length]
	if hole {
		clear(part)
		return nil
	}
	_, err := io.ReadFull(l.in, part)
	return err
}

// complete reports whether a successful reply has said all that it must. A gap in a read would show stale bytes.
func (c *call) complete() bool {
	switch c.command {
	case cmdBlockStatus:
		return c.run > 0
	case cmdRead:
		slices.SortFunc(c.parts, func(a, b span) int { return cmp.Compare(a.start, b.start) })
		for i := 1; i < len(c.parts); i++ {
			if c.parts[i].start != c.parts[i-1].end {
				return false
			}
		}
		return c.filled == c.length
	default:
		return true
	}
}

// fail records the server's error for c. If that says that the server is stopping, it is the link's error instead.
func (c *call) fail(code uint32, message string) error {
	if code == codeShutdown {
		return errors.New("the server is shutting down")
	}
	if c.err == nil {
		c.err = &serverError{errnoOf(code), wireText(message)}
	}
	return nil
}

// serverError is the server's answer to a request that failed.
type serverError struct {
	errno   syscall.Errno
	message string // may be empty
}

func (e *serverError) Error() string { return cmp.Or(e.message, e.errno.Error()) }
func (e *serverError) Unwrap() error { return e.errno }
