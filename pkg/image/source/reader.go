package source

import (
	"context"
	"errors"
	"io"
)

// OpenReader opens a file of a known length that can be read only once and in order, such as from a pipe. It reads no
// further than that length. name stands for it in errors. A read of r may outlast [Source.Close].
func OpenReader(ctx context.Context, name string, r io.Reader, length int64, o Options) (*Source, error) {
	return open(ctx, name, o, func(s *Source) error {
		received, sent := io.Pipe()
		go func() {
			n, err := io.CopyN(sent, r, length)
			if errors.Is(err, io.EOF) {
				cut := fault(SourceTruncated, "the transfer broke off after %d of %d bytes", n, length)
				cut.cutOff, err = true, cut
			}
			sent.CloseWithError(err)
		}()
		s.origin = piped{received}
		defer context.AfterFunc(ctx, s.origin.interrupt)()
		return s.openStream(ctx, received, length)
	})
}

// piped is the origin for a reader, whose own reads cannot be interrupted.
type piped struct{ *io.PipeReader }

func (p piped) interrupt()          { _ = p.Close() } // never fails
func (piped) verify() (bool, error) { return false, nil }
func (p piped) close() error        { return p.Close() }
