package overlay

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// A Stack is the layers of one volume, the lowest first. Each sector is that of the highest layer which has written it.
// A volume has more than one layer only from the cut of a commit until that layer is merged again.
type Stack []*Overlay

// Top returns the layer that takes the volume's writes.
func (s Stack) Top() *Overlay { return s[len(s)-1] }

func (s Stack) below() Stack { return s[:len(s)-1] }

// Read is that of an Overlay.
func (s Stack) Read(p []byte, off int64, base readFunc) error {
	if len(s) == 1 {
		return s[0].Read(p, off, base)
	}
	return s.Top().Read(p, off, func(p []byte, off int64) error { return s.below().Read(p, off, base) })
}

// Content is that of an Overlay.
func (s Stack) Content(off, limit int64) (n int64, content Content, err error) {
	for _, layer := range slices.Backward(s) {
		if limit, content, err = layer.Content(off, limit); err != nil || content != Base {
			break
		}
	}
	return limit, content, err
}

// IsAll is that of an Overlay.
func (s Stack) IsAll(want Content, off, n int64) bool { return isAll(s.Content, want, off, n) }

// KnownUnwritten is that of an Overlay.
func (s Stack) KnownUnwritten(off, n int64) bool {
	for _, layer := range s {
		if !layer.KnownUnwritten(off, n) {
			return false
		}
	}
	return true
}

// Flush flushes every layer.
func (s Stack) Flush(ctx context.Context) error {
	for _, layer := range s {
		if err := layer.Flush(ctx); err != nil {
			return err
		}
	}
	return nil
}

// Damage returns the layers' damaged ranges, but for those that a higher layer has written over.
func (s Stack) Damage() (ranges []Range) {
	for i, layer := range s {
		for _, r := range layer.Damage() {
			hidden, _ := span{r.Offset, r.Offset + r.Length}.all(true, func(off, limit int64) (int64, bool, error) {
				n, content, err := s[i+1:].Content(off, limit)
				return n, content != Base, err
			})
			if !hidden {
				ranges = append(ranges, r)
			}
		}
	}
	return ranges
}

// A Run is a range that a volume has written. Without Data it has zeroed it.
type Run struct {
	Range
	Data []byte
}

// MaxRun bounds the data of a run that Runs gives.
const MaxRun = 1 << 20

// Runs visits, in order, what has been written of a range. Its time does not depend on the length of what has not. A run's
// data is verified, and in memory of its own.
func (s Stack) Runs(off, n int64, visit func(Run) error) error {
	for end := off + n; off < end; off += n {
		var content Content
		var err error
		if n, content, err = s.Content(off, end-off); err != nil {
			return err
		}
		if content == Base {
			continue
		}
		run := Run{Range: Range{off, n}}
		if content == Data {
			n = min(n, MaxRun)
			run.Length, run.Data = n, make([]byte, n)
			err = s.Read(run.Data, off, func([]byte, int64) error { return errUnwritten })
		}
		if err == nil {
			err = visit(run)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

var errUnwritten = errors.New("the map says both that a sector was written and that it was not")

// Apply writes or zeroes runs.
func (o *Overlay) Apply(ctx context.Context, runs []Run) (err error) {
	for _, r := range runs {
		switch int64(len(r.Data)) {
		case 0:
			err = o.Zero(ctx, r.Offset, r.Length)
		case r.Length:
			err = o.Write(ctx, r.Data, r.Offset)
		default:
			err = fmt.Errorf("a run of %d bytes has data of %d", r.Length, len(r.Data))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
