package mounter

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/base/wake"
)

const (
	// silenceLimit is how long a process may hold the lock and take no successor. One that is starting or dying soon stops
	// doing so, and a released mounter never does.
	silenceLimit = 3 * time.Second
	askPause     = 10 * time.Millisecond
)

var errOwned = errors.New("the process that holds the lock does not hand its mounts over")

// owner is the right to serve a set of mounts. A second server would take the first one's mounts for dead.
//
// The first owner gets the lock exclusively, which shows that there is no other. From then on it is shared, so that a
// successor can hold it before its predecessor lets go. Released mounters always want it exclusively.
type owner struct {
	lock *os.File
	// socket is where successors ask, and scope what they must agree on.
	socket, scope string
	log           *slog.Logger

	successors *sharedSocket // nil unless this process is the owner
}

// acquire makes this process the owner. It returns what a predecessor has handed over, already being served, or nil if
// there was none.
func (o *owner) acquire(ctx context.Context, takeOver bool) (*holdings, error) {
	for heard := time.Now(); ; {
		err := o.flock(unix.LOCK_EX)
		if err == nil {
			if o.successors, err = listenShared("unixpacket", o.socket); err != nil {
				return nil, err
			}
			return nil, o.flock(unix.LOCK_SH)
		}
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return nil, err
		}
		if !takeOver || time.Since(heard) > silenceLimit {
			return nil, errOwned
		}
		if predecessor, err := dialPredecessor(o.socket); err == nil {
			inherited, err := o.takeOver(ctx, predecessor)
			if !errors.Is(err, errHungUp) {
				return inherited, err
			}
			o.log.Info("The hand-over was broken off", "error", err)
			heard = time.Now()
		}
		if !wake.Sleep(ctx, askPause) {
			return nil, ctx.Err()
		}
	}
}

func (o *owner) flock(how int) error {
	if err := unix.Flock(int(o.lock.Fd()), how|unix.LOCK_NB); err != nil {
		return fmt.Errorf("locking %s: %w", o.lock.Name(), err)
	}
	return nil
}

// close may be called more than once. It removes the socket unless a successor has that.
func (o *owner) close() {
	if o.successors != nil {
		_ = os.Remove(o.socket)
		o.successors.close()
		o.successors = nil
	}
	_ = o.flock(unix.LOCK_UN) // a thread of withoutFUSE may still have a copy of the descriptor
	_ = o.lock.Close()
}
