package source

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strings"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"
)

const (
	gzipMagic = "\x1f\x8b\x08"
	// maxSignature is the longest trailer that is taken for a signature or for metadata.
	maxSignature = 64 << 10
)

func decodeGzip(r *bufio.Reader) (io.Reader, error) { return &gzipMembers{input: r}, nil }

// gzipMembers reads one member after another. Like the gzip program, and unlike the library, it allows zero padding,
// and a trailer of other bytes after the last member.
type gzipMembers struct {
	input   *bufio.Reader
	member  gzip.Reader
	open    bool
	count   atomic.Int64 // of the members that have begun
	trailer atomic.Int64 // its length, without leading zeros
}

func (g *gzipMembers) Read(p []byte) (int, error) {
	if !g.open {
		if err := g.nextMember(); err != nil {
			return 0, err
		}
	}
	n, err := g.member.Read(p)
	if errors.Is(err, io.EOF) {
		g.open, err = false, nil
	}
	return n, err
}

// nextMember returns io.EOF once it has read to the end of the input and found none.
func (g *gzipMembers) nextMember() error {
	start, err := g.input.Peek(len(gzipMagic))
	for len(start) > 0 && start[0] == 0 {
		_, _ = g.input.Discard(1) // it is buffered
		start, err = g.input.Peek(len(gzipMagic))
	}
	switch {
	case len(start) == 0:
		return err
	case err != nil && strings.HasPrefix(gzipMagic, string(start)):
		return io.ErrUnexpectedEOF
	case !resemblesGzip(start):
		return g.readTrailer()
	}
	g.count.Add(1)
	err = g.member.Reset(g.input)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	g.member.Multistream(false)
	g.open = err == nil
	return err
}

// readTrailer returns io.EOF, unless a member within the trailer shows it to be a damaged part of the file.
func (g *gzipMembers) readTrailer() error {
	var hasMember atomic.Bool
	n, err := io.Copy(&markerSearch{in: hasGzipHeader, found: &hasMember}, g.input)
	g.trailer.Add(n)
	switch {
	case err != nil:
		return err
	case hasMember.Load():
		return errors.New("other bytes lie between two of its members")
	}
	return io.EOF
}

// hasGzipHeader looks for the magic with likely values at 3, 8 and 9, which hold flags, a level and a system.
func hasGzipHeader(p []byte) bool {
	for {
		at := bytes.Index(p, []byte(gzipMagic))
		if at < 0 || len(p) < at+10 {
			return false
		}
		if h := p[at:]; h[3] < 32 && h[8]&^6 == 0 && (h[9] < 20 || h[9] == 255) {
			return true
		}
		p = p[at+1:]
	}
}

// resemblesGzip allows one wrong byte, so that a member with a damaged header is refused and not taken for a trailer.
func resemblesGzip(start []byte) bool {
	matches := 0
	for i, b := range start {
		if b == gzipMagic[i] {
			matches++
		}
	}
	return matches >= len(gzipMagic)-1
}
