package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/paceline-io/paceline/agent/internal/mirror"
	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// The home moves a volume to a node that has asked for it. Each of these steps is durable before the next begins:
//
//  1. The home takes a new epoch, E, for this attempt, and so rules out all earlier ones.
//  2. It copies what the volume has written, while that goes on.
//  3. It holds the writes, copies the rest, and has the other node seal its copy for epoch E+1.
//  4. It stores that the other node is the home of E+1. This is the handover: it never serves the volume again.
//  5. It announces that. The other node stores it too, and only then serves the volume.
//  6. It discards its layers.
//
// An attempt that fails before step 4 ends with the home keeping E+1 for itself. Either way only the home of an epoch names
// the home of the next, and only once, so there are never two. move_receive.go has the other node's part.

const (
	// movePatience is how long a write may wait for a move that has slowed the guest and then stalled.
	movePatience = 2 * time.Second
	// cutPoll is how often a move that is all but done looks whether a commit still needs the volume here.
	cutPoll = 200 * time.Millisecond
)

var errCommitting = errors.New("a commit of it is under way")

// mustStay says why the home cannot let the volume go.
func (v *Volume) mustStay(st *state) error {
	if st.Published && slices.Contains(st.Users, v.self()) {
		return fmt.Errorf("it is still in use on node %s", v.self())
	} else if st.hasCut() {
		return errCommitting
	}
	return nil
}

// requestMove starts an attempt for a node, unless one is under way or something is in its way.
func (v *Volume) requestMove(node string, published bool) (*wire.MoveProgress, error) {
	st := v.state.Load()
	if err := st.serves(); err != nil {
		return nil, err
	}
	obstacle := v.mustStay(st)
	if published && !slices.Contains(st.Users, node) {
		obstacle = errNoUser
	}
	if obstacle != nil && (v.move.requester() != node || !errors.Is(obstacle, errCommitting)) { // which an attempt waits for
		return &wire.MoveProgress{Obstacle: obstacle.Error()}, nil
	}
	defer v.wakeUp()
	return v.move.request(node), nil
}

// send makes one attempt. The node that has asked for it hears of its failure.
func (v *Volume) send(ctx context.Context) error {
	node := v.move.requester()
	err := v.update(ctx, func(st *state) error { // step 1
		st.Epoch, st.MovingTo = st.Epoch+1, node
		return st.serves()
	})
	if err == nil {
		err = v.copyTo(ctx, node)
	}
	if err != nil && ctx.Err() == nil {
		v.config.Log.Warn("A volume could not be moved", "volume", v.id, "to", node, "error", err)
	}
	v.move.attemptEnded(err)
	return nil
}

func (v *Volume) copyTo(ctx context.Context, node string) error {
	st := v.state.Load()
	epoch := st.Epoch + 1
	written, err := v.Written(ctx)
	if err != nil {
		return err
	}
	err = v.call(ctx, node, func(ctx context.Context, peer wire.VolumesClient) error {
		_, err := peer.BeginCopy(ctx, &wire.BeginCopyRequest{Location: v.location(st), Written: written})
		return err
	})
	if err != nil {
		return err
	}

	m := mirror.Mirror{
		Changes: &mirror.Changes{Patience: movePatience},
		Source:  func() overlay.Stack { return v.state.Load().layers }, // a cut may add one, and no merge runs meanwhile
		Put: func(ctx context.Context, runs []overlay.Run) error {
			return v.call(ctx, node, func(ctx context.Context, peer wire.VolumesClient) error {
				_, err := peer.PutCopy(ctx, &wire.PutCopyRequest{Volume: v.ref(), Epoch: epoch, Size: v.Size(), Runs: runsToWire(runs)})
				return err
			})
		},
	}
	m.Flush = func(ctx context.Context) error { return m.Put(ctx, nil) }
	defer v.track(m.Changes)()
	for size := v.Size(); ; size = 0 {
		if err := m.Converge(ctx, size); err != nil { // step 2
			return err
		}
		if err := with(ctx, v.saving, 1, func() error { return v.handOver(ctx, node, m) }); !errors.Is(err, errCommitting) {
			return err
		}
		m.Changes.Release()
		if !wake.Sleep(ctx, cutPoll) {
			return ctx.Err()
		}
	}
}

// handOver is steps 3 and 4. It needs saving.
func (v *Volume) handOver(ctx context.Context, node string, m mirror.Mirror) error {
	st := v.state.Load()
	if err := v.mustStay(st); err != nil {
		return err
	}
	return v.holdWrites(ctx, func() error {
		if err := m.Finish(ctx); err != nil {
			return err
		}
		err := v.call(ctx, node, func(ctx context.Context, peer wire.VolumesClient) error {
			_, err := peer.SealCopy(ctx, &wire.SealCopyRequest{Volume: v.ref(), Epoch: st.Epoch + 1, Size: st.Size, Users: st.Users})
			return err
		})
		if err != nil {
			return err
		}
		v.resetMap() // the mounter's hits end before any write can be made elsewhere
		err = v.edit(func(st *state) error {
			st.Home, st.Epoch, st.Unconfirmed, st.MovingTo, st.Users, st.layers = node, st.Epoch+1, true, "", nil, nil
			return nil
		})
		if err == nil {
			v.sessions.keep(nil)
		}
		return err
	})
}

// abandonMove ends an attempt that has not reached the handover, and tells the other node to drop its copy. That node
// also asks by itself.
func (v *Volume) abandonMove(ctx context.Context) error {
	node := v.state.Load().MovingTo
	err := v.update(ctx, func(st *state) error {
		st.Epoch, st.MovingTo = st.Epoch+1, ""
		return st.serves()
	})
	if err == nil {
		v.background.Go(func() { _, _ = v.announce(ctx, node) })
	}
	return err
}

// confirm is steps 5 and 6.
func (v *Volume) confirm(ctx context.Context) error {
	st := v.state.Load()
	answer, err := v.announce(ctx, st.Home)
	if err != nil {
		return cmp.Or(v.findHome(ctx), errWaiting) // the volume may have moved on, which also shows that it had arrived
	}
	if answer.GetEpoch() < st.Epoch {
		return errWaiting
	}
	return v.dropLayers(ctx, func(now *state) bool {
		confirmed := now.Unconfirmed && now.Epoch == st.Epoch
		now.Unconfirmed = now.Unconfirmed && !confirmed
		return confirmed
	})
}

func (v *Volume) announce(ctx context.Context, node string) (answer *wire.Location, err error) {
	err = v.call(ctx, node, func(ctx context.Context, peer wire.VolumesClient) (err error) {
		answer, err = peer.Announce(ctx, v.location(v.state.Load()))
		return err
	})
	return answer, err
}

// dropLayers durably edits the state, and discards the node's layers too if edit says so.
func (v *Volume) dropLayers(ctx context.Context, edit func(*state) bool) error {
	return with(ctx, v.saving, 1, func() error {
		var dropped []layer
		err := v.edit(func(st *state) error {
			if edit(st) {
				dropped, st.Layers, st.layers = st.Layers, nil, nil
			}
			return nil
		})
		if err == nil {
			v.discard(dropped...)
		}
		return err
	})
}
