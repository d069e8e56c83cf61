package source

import (
	"context"
	"errors"
	"io"
)

// OpenReader opens a file that can be read only once and in order, such as from a pipe. It reads no further than
// length, or to the end of r if length is negative. name stands for it in errors. A read of r may outlast [Source.Close].
func OpenReader(ctx context.Context, name string, r io.Reader, length int64, o Options) (*Source, error) {
	return open(ctx, name, nil, o, func(s *Source, around packaging) error {
		if err := s.useChecksumOf(""); err != nil {
			return err
		}
		received, sent := io.Pipe()
		go func() { sent.CloseWithError(transfer(sent, r, length)) }()
		s.origin = piped{received}
		defer context.AfterFunc(ctx, s.origin.interrupt)()
		return s.openStream(ctx, received, max(length, 0), around)
	})
}

func transfer(to io.Writer, from io.Reader, length int64) error {
	if length < 0 {
		_, err := io.Copy(to, from)
		return err
	}
	n, err := io.CopyN(to, from, length)
	if errors.Is(err, io.EOF) {
		cut := fault(SourceTruncated, "the transfer broke off after %d of %d bytes", n, length)
		cut.cutOff = true
		return cut
	}
	return err
}

// piped is the origin for a reader, whose own reads cannot be interrupted.
type piped struct{ *io.PipeReader }

func (p piped) interrupt()          { _ = p.Close() } // never fails
func (piped) verify() (bool, error) { return false, nil }
func (p piped) close() error        { return p.Close() }
