package source

import (
	"bufio"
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
		n, err := io.Copy(io.Discard, g.input)
		g.trailer.Add(n)
		if err != nil {
			return err
		}
		return io.EOF
	}
	err = g.member.Reset(g.input)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	g.member.Multistream(false)
	g.open = err == nil
	return err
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
