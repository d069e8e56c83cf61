package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// NewServer serves to other agents those of a node's volumes that can move. set fails until they are open.
func NewServer(set func() (*Set, error)) wire.VolumesServer { return server{set: set} }

type server struct {
	wire.UnimplementedVolumesServer
	set func() (*Set, error)
}

// on runs a call on the volume that it names, and turns its error into the status that the service promises.
func (s server) on(ref *wire.VolumeRef, call func(*Volume) error) error {
	set, err := s.set()
	if err != nil {
		return status.Error(codes.Unavailable, err.Error())
	}
	v, err := set.Get(ref.GetId())
	switch {
	case errors.Is(err, fs.ErrNotExist) || err == nil && (!v.movable() || ref.GetIdentity() != "" && ref.GetIdentity() != v.state.Load().Identity):
		return status.Errorf(codes.NotFound, "it has no movable volume %q", ref.GetId())
	case err == nil:
		err = v.state.Load().failure // what the volume's description says is then not known
	}
	if err != nil {
		return brokenError{err}
	}

	err = call(v)
	_, inUse := errors.AsType[inUseError](err)
	code := codes.DataLoss
	switch {
	case err == nil:
		return nil
	case inUse:
		code = codes.AlreadyExists
	case errors.Is(err, pool.ErrNotHome):
		code = codes.FailedPrecondition
	case errors.Is(err, errSessionEnded):
		code = codes.Aborted
	case errors.Is(err, errNoUser):
		code = codes.PermissionDenied
	case errors.Is(err, syscall.ENOSPC):
		code = codes.ResourceExhausted
	case v.life.Err() != nil || errors.Is(err, syscall.ESHUTDOWN) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded):
		code = codes.Unavailable
	}
	return status.Error(code, err.Error())
}

// brokenError is why a node cannot serve a volume that it has. Only Locate tells it from the node's absence, so that a
// forwarded request waits for a while before it fails.
type brokenError struct{ error }

func (e brokenError) GRPCStatus() *status.Status { return status.New(codes.Unavailable, e.Error()) }

func (s server) Locate(ctx context.Context, ref *wire.VolumeRef) (answer *wire.Location, err error) {
	err = s.on(ref, func(v *Volume) error {
		err := v.identify(ctx)
		answer = v.location(v.state.Load())
		return err
	})
	if _, broken := errors.AsType[brokenError](err); broken {
		err = status.Error(codes.DataLoss, err.Error())
	}
	return answer, err
}

func (s server) Attach(ctx context.Context, request *wire.AttachRequest) (*wire.Done, error) {
	ref := request.GetVolume()
	return &wire.Done{}, s.on(ref, func(v *Volume) error { return v.addUser(ctx, ref.GetFrom(), request.GetManyNodes()) })
}

func (s server) OpenSession(ctx context.Context, ref *wire.VolumeRef) (*wire.Session, error) {
	opened := &wire.Session{Volume: ref}
	return opened, s.on(ref, func(v *Volume) (err error) {
		opened.Token, err = v.startSession(ctx, ref.GetFrom())
		return err
	})
}

// inSession is on for a call that needs a session.
func (s server) inSession(given *wire.Session, call func(*Volume, *session) error) error {
	return s.on(given.GetVolume(), func(v *Volume) error {
		from := session{given.GetVolume().GetFrom(), given.GetToken()}
		if !v.sessions.has(from) {
			return errSessionEnded
		}
		return call(v, &from)
	})
}

func (s server) Read(_ context.Context, request *wire.VolumeRead) (*wire.Runs, error) {
	answer := &wire.Runs{}
	return answer, s.inSession(request.GetSession(), func(v *Volume, _ *session) error {
		off, n := request.GetOffset(), request.GetLength()
		if err := v.check(off, n); err != nil {
			return err
		} else if n > overlay.MaxRun {
			return fmt.Errorf("a read of %d bytes is too long", n)
		}
		return v.onLayers(func(layers overlay.Stack) error {
			answer.Runs = nil
			return layers.Runs(off, n, func(r overlay.Run) error {
				answer.Runs = append(answer.Runs, runToWire(r))
				return nil
			})
		})
	})
}

func (s server) Write(ctx context.Context, request *wire.VolumeWrite) (*wire.Done, error) {
	return &wire.Done{}, s.inSession(request.GetSession(), func(v *Volume, from *session) error {
		r := runFromWire(request.GetRun())
		if err := v.check(r.Offset, r.Length); err != nil {
			return err
		} else if r.Data != nil && int64(len(r.Data)) != r.Length {
			return fmt.Errorf("a write of %d bytes has data of %d", r.Length, len(r.Data))
		}
		if err := v.change(ctx, r, from); err != nil {
			return err
		}
		return v.flush(ctx)
	})
}

func (s server) Grow(ctx context.Context, request *wire.GrowRequest) (answer *wire.Location, err error) {
	err = s.on(request.GetVolume(), func(v *Volume) error {
		err := v.grow(ctx, request.GetSize())
		answer = v.location(v.state.Load())
		return err
	})
	return answer, err
}

func (s server) RequestMove(_ context.Context, to *wire.Location) (progress *wire.MoveProgress, err error) {
	err = s.on(to.GetVolume(), func(v *Volume) (err error) {
		progress, err = v.requestMove(to.GetVolume().GetFrom(), to.GetPublished())
		return err
	})
	return progress, err
}

func (s server) BeginCopy(ctx context.Context, request *wire.BeginCopyRequest) (*wire.Done, error) {
	from := request.GetLocation()
	return &wire.Done{}, s.on(from.GetVolume(), func(v *Volume) error { return v.beginCopy(ctx, from, request.GetWritten()) })
}

func (s server) PutCopy(ctx context.Context, request *wire.PutCopyRequest) (*wire.Done, error) {
	return &wire.Done{}, s.on(request.GetVolume(), func(v *Volume) error {
		return v.putCopy(ctx, request.GetEpoch(), request.GetSize(), runsFromWire(request.GetRuns()))
	})
}

func (s server) SealCopy(ctx context.Context, request *wire.SealCopyRequest) (*wire.Done, error) {
	return &wire.Done{}, s.on(request.GetVolume(), func(v *Volume) error {
		return v.sealCopy(ctx, request.GetEpoch(), request.GetSize(), request.GetUsers())
	})
}

func (s server) Announce(ctx context.Context, news *wire.Location) (answer *wire.Location, err error) {
	err = s.on(news.GetVolume(), func(v *Volume) error {
		err := v.learn(ctx, news)
		answer = v.location(v.state.Load())
		return err
	})
	return answer, err
}

func runToWire(r overlay.Run) *wire.Run {
	return &wire.Run{Offset: r.Offset, Length: r.Length, Data: r.Data}
}

func runFromWire(r *wire.Run) overlay.Run {
	run := overlay.Run{Range: overlay.Range{Offset: r.GetOffset(), Length: r.GetLength()}}
	if len(r.GetData()) > 0 {
		run.Data = r.GetData()
	}
	return run
}

func runsToWire(runs []overlay.Run) (messages []*wire.Run) {
	for _, r := range runs {
		messages = append(messages, runToWire(r))
	}
	return messages
}

func runsFromWire(messages []*wire.Run) (runs []overlay.Run) {
	for _, m := range messages {
		runs = append(runs, runFromWire(m))
	}
	return runs
}
