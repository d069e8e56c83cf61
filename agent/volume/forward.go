package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/base/retry"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// Away from its home, a volume forwards its writes there, and reads from there what it has written. The image still comes
// from this node's cache and peers. Two rules keep a guest from noticing:
//
//   - The home flushes each forwarded write. It may lose power while the guest lives on, and trusts its next flush.
//   - A call that gets no answer ends its session. The home opens the next only once no write of that can take effect, so
//     a late one never lands on top of a newer.

// forwardPause bounds the pause between two tries of a call, and so what a home's return adds to the wait.
const forwardPause = 500 * time.Millisecond

// errHome ends a forwarded call, since this node has become the home.
var errHome = errors.New("this node is the volume's home now")

// forwarder holds this node's session with the home.
type forwarder struct {
	opening *semaphore.Weighted

	mu       sync.Mutex
	session  *homeSession // nil if there is none
	failure  error        // of the last try to open one
	failedAt time.Time
	searched time.Time
}

type homeSession struct {
	home string
	*wire.Session
}

// current returns the session, or else why there is none if that has only just been found out.
func (f *forwarder) current(home string) (*homeSession, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.session != nil && f.session.home == home {
		return f.session, nil
	} else if time.Since(f.failedAt) < firstPause {
		return nil, f.failure
	}
	return nil, nil //nolint:nilnil // neither is known
}

func (f *forwarder) opened(s *homeSession, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.session, f.failure, f.failedAt = s, err, time.Now()
}

func (f *forwarder) end(s *homeSession) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.session == s {
		f.session = nil
	}
}

func (f *forwarder) maySearch() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.searched) < searchPause {
		return false
	}
	f.searched = time.Now()
	return true
}

// forward makes a call to the home until it is answered. It waits for as long as the home is only away.
func (v *Volume) forward(ctx context.Context, call func(context.Context, wire.VolumesClient, *wire.Session) error) error {
	pauses := retry.Jittered(time.Millisecond, forwardPause)
	for began := time.Now(); ; {
		s, err := v.openSession(ctx)
		if err == nil {
			err = v.call(ctx, s.home, func(ctx context.Context, home wire.VolumesClient) error { return call(ctx, home, s.Session) })
			if code := status.Code(err); code != codes.OK && code != codes.DataLoss && code != codes.ResourceExhausted {
				v.forwarder.end(s)
			}
		}
		switch code := status.Code(err); {
		case err == nil || errors.Is(err, errHome) || code == codes.DataLoss || code == codes.ResourceExhausted || code == codes.PermissionDenied:
			return err
		case v.state.Load().failure != nil:
			return v.state.Load().failure
		case v.life.Err() != nil:
			return fmt.Errorf("volume %q is closed: %w", v.id, syscall.ESHUTDOWN)
		case errors.Is(err, errHomeGone) && time.Since(began) > cmp.Or(v.config.Node.Members.State().Settings.ReadTimeout, pool.DefaultSettings().ReadTimeout):
			return fmt.Errorf("volume %q: %w", v.id, err)
		case !wake.Sleep(ctx, pauses.NextBackOff()):
			return ctx.Err()
		}
	}
}

// openSession returns the session with the home, and opens one if there is none.
func (v *Volume) openSession(ctx context.Context) (s *homeSession, err error) {
	known := func() bool {
		if home := v.state.Load().Home; home == "" {
			s, err = nil, errHome
		} else {
			s, err = v.forwarder.current(home)
		}
		return s != nil || err != nil
	}
	if known() {
		return s, err
	}
	if failure := v.forwarder.opening.Acquire(ctx, 1); failure != nil {
		return nil, failure
	}
	defer v.forwarder.opening.Release(1)
	if known() {
		return s, err
	}

	err = v.findHome(ctx)
	opened := &homeSession{home: v.state.Load().Home}
	if opened.home == "" {
		return nil, errHome
	} else if err == nil {
		err = v.call(ctx, opened.home, func(ctx context.Context, home wire.VolumesClient) (err error) {
			opened.Session, err = home.OpenSession(ctx, v.ref())
			return err
		})
	}
	if err != nil {
		opened = nil
	}
	v.forwarder.opened(opened, err)
	return opened, err
}

func (v *Volume) forwardRead(ctx context.Context, p []byte, off int64, readImage func(p []byte, off int64) error) error {
	for len(p) > 0 {
		part := p[:min(len(p), overlay.MaxRun)]
		var answer *wire.Runs
		err := v.forward(ctx, func(ctx context.Context, home wire.VolumesClient, s *wire.Session) (err error) {
			answer, err = home.Read(ctx, &wire.VolumeRead{Session: s, Offset: off, Length: int64(len(part))})
			return err
		})
		if err == nil {
			err = fill(part, off, runsFromWire(answer.GetRuns()), readImage)
		}
		if err != nil {
			return err
		}
		p, off = p[len(part):], off+int64(len(part))
	}
	return nil
}

// fill puts runs into p, and the image between them.
func fill(p []byte, off int64, runs []overlay.Run, readImage func(p []byte, off int64) error) error {
	for _, r := range runs {
		gap := r.Offset - off
		if gap < 0 || r.Length <= 0 || r.Length > int64(len(p))-gap || len(r.Data) != 0 && int64(len(r.Data)) != r.Length {
			return fmt.Errorf("the volume's home has sent %d bytes at offset %d, which were not asked for", r.Length, r.Offset)
		}
		if gap > 0 {
			if err := readImage(p[:gap], off); err != nil {
				return err
			}
		}
		if copy(p[gap:], r.Data) == 0 {
			clear(p[gap:][:r.Length])
		}
		p, off = p[gap+r.Length:], r.Offset+r.Length
	}
	if len(p) == 0 {
		return nil
	}
	return readImage(p, off)
}

func (v *Volume) forwardWrite(ctx context.Context, r overlay.Run) error {
	for off, end := r.Offset, r.Offset+r.Length; off < end; {
		next := end
		if r.Data != nil {
			next = min(end, floor(off+overlay.MaxRun))
		}
		if err := v.forwardRun(ctx, runToWire(part(r, off, next))); err != nil {
			return err
		}
		off = next
	}
	return nil
}

func (v *Volume) forwardFlush(ctx context.Context) error { return v.forwardRun(ctx, nil) }

func (v *Volume) forwardRun(ctx context.Context, r *wire.Run) error {
	return v.forward(ctx, func(ctx context.Context, home wire.VolumesClient, s *wire.Session) error {
		_, err := home.Write(ctx, &wire.VolumeWrite{Session: s, Run: r})
		return err
	})
}
