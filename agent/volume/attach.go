package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// A node attaches a claim in two steps: it notes that in its own record, and then has the home list it as a user. To detach,
// it only clears its record. The home finds that out when another node wants the claim, so detaching needs no peer.

// attachTries bounds how often an attachment follows a volume that has just moved.
const attachTries = 4

// Attach makes a movable claim's volume usable on this node. Unless manyNodes is set, it is refused while another node
// has it attached.
func (s *Set) Attach(ctx context.Context, id string, manyNodes bool) error {
	v, err := s.adopt(ctx, id, func(v *Volume) error {
		was := v.state.Load().Published
		if err := v.publish(ctx); err != nil {
			return err
		}
		err := v.register(ctx, manyNodes)
		if err != nil && !was {
			err = errors.Join(err, v.detach(context.WithoutCancel(ctx)))
		}
		return err
	})
	if err == nil {
		v.wakeUp()
	}
	return err
}

// Detach says that nothing on this node uses a volume any more. One that is broken must not keep its pod from ending, and
// stays attached until it can be opened and is detached again.
func (s *Set) Detach(ctx context.Context, id string) error {
	return s.locks.Do(ctx, id, func() error {
		e, _ := s.lookup(id)
		if e.volume == nil || e.volume.state.Load().failure != nil {
			return nil //nolint:nilerr // the pod must be able to end
		}
		e.volume.move.touch()
		return e.volume.detach(ctx)
	})
}

// detach works on a full disk too. A restart would then find the volume attached, which keeps others waiting until the CSI
// service sees that nothing uses it.
func (v *Volume) detach(ctx context.Context) error {
	return with(ctx, v.saving, 1, func() error {
		err := v.edit(func(st *state) error {
			st.Published = false
			return nil
		})
		if !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
			return err
		}
		unsaved := *v.state.Load()
		unsaved.Published = false
		v.state.Store(&unsaved)
		return nil
	})
}

func (v *Volume) publish(ctx context.Context) error {
	return v.update(ctx, func(st *state) error {
		st.Published = true
		return nil
	})
}

// register has the home list this node as a user.
func (v *Volume) register(ctx context.Context, manyNodes bool) (err error) {
	for range attachTries {
		if err = v.findHome(ctx); err != nil {
			break
		}
		err = v.call(ctx, v.home(v.state.Load()), func(ctx context.Context, home wire.VolumesClient) error {
			_, err := home.Attach(ctx, &wire.AttachRequest{Volume: v.ref(), ManyNodes: manyNodes})
			return err
		})
		switch status.Code(err) {
		case codes.OK:
			return nil
		case codes.AlreadyExists:
			return fmt.Errorf("volume %q is %w: %s", v.id, pool.ErrInUse, errors.Unwrap(err).Error())
		case codes.FailedPrecondition:
			continue
		}
		err = fmt.Errorf("%w: %w", pool.ErrHomeAway, err)
		break
	}
	return fmt.Errorf("volume %q must wait, since %w", v.id, err)
}

// inUseError names the user that is in another's way.
type inUseError string

func (e inUseError) Error() string { return string(e) }

// addUser is the home's part of an attachment. The users that it drops can no longer write.
func (v *Volume) addUser(ctx context.Context, node string, manyNodes bool) error {
	return with(ctx, v.attaching, 1, func() error {
		asked := v.state.Load()
		if err := asked.serves(); err != nil {
			return err
		}
		users := []string{node}
		for _, user := range asked.Users {
			// The control plane has given up a node that is no member, and Kubernetes has moved its pods.
			if user == node || !slices.Contains(v.config.Node.Members.All(), user) {
				continue
			}
			if manyNodes {
				users = append(users, user)
			} else if err := v.checkDetached(ctx, user); err != nil {
				return err
			}
		}
		slices.Sort(users)
		return with(ctx, v.saving, 1, func() error {
			err := v.edit(func(st *state) error {
				if st.Home != "" || st.Epoch != asked.Epoch { // another home may have had other users meanwhile
					return pool.ErrNotHome
				}
				st.Users = users
				return nil
			})
			if err != nil {
				return err
			}
			return v.holdWrites(ctx, func() error { v.sessions.keep(users); return nil })
		})
	})
}

func (v *Volume) checkDetached(ctx context.Context, node string) error {
	switch answer, err := v.config.locate(ctx, node, v.ref()); {
	case status.Code(err) == codes.NotFound:
	case err != nil:
		return inUseError(fmt.Sprintf("node %s had it last, and does not answer", node))
	case answer.GetPublished():
		return inUseError(fmt.Sprintf("a pod on node %s has it", node))
	}
	return nil
}
