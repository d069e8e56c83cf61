package volume

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

const (
	// callTimeout bounds a call for a volume, and locateTimeout one that only asks where it is.
	callTimeout   = 10 * time.Second
	locateTimeout = 3 * time.Second
	askedAtOnce   = 64
	// searchPause is the least time between two searches of the whole pool for one volume's home.
	searchPause = 5 * time.Second
	// namedNodes bounds the nodes that an error lists.
	namedNodes = 4
)

func (v *Volume) self() string { return v.config.Node.Members.Self() }

// home names the node that a state takes for the home, which may be this one.
func (v *Volume) home(st *state) string { return cmp.Or(st.Home, v.self()) }

func (v *Volume) ref() *wire.VolumeRef {
	return &wire.VolumeRef{Id: v.id, Identity: v.state.Load().Identity, From: v.self()}
}

// call makes one call for the volume to a node, which may be this one.
func (v *Volume) call(ctx context.Context, node string, call func(context.Context, wire.VolumesClient) error) error {
	return v.config.call(ctx, node, callTimeout, call)
}

func (c *Config) call(ctx context.Context, node string, timeout time.Duration, call func(context.Context, wire.VolumesClient) error) error {
	peer, err := c.Node.Members.Volumes(node)
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		err = call(ctx, peer)
	}
	if err != nil {
		return fmt.Errorf("node %s: %w", node, wire.Cause(err))
	}
	return nil
}

// location is what the node tells others of the volume.
func (v *Volume) location(st *state) *wire.Location {
	spec := st.Spec
	spec.Instance = ""            // which is this node's
	text, _ := json.Marshal(spec) //nolint:errchkjson // it has only text and numbers
	return &wire.Location{Volume: v.ref(), Home: v.home(st), Epoch: st.Epoch, Size: st.Size, Spec: text, Published: st.Published}
}

// identify gives a volume of the first release its identity.
func (v *Volume) identify(ctx context.Context) error {
	if v.state.Load().Identity != "" {
		return nil
	}
	return v.update(ctx, func(st *state) error {
		if st.Identity == "" {
			st.Identity = rand.Text()
		}
		return nil
	})
}

func (c *Config) locate(ctx context.Context, node string, volume *wire.VolumeRef) (answer *wire.Location, err error) {
	err = c.call(ctx, node, locateTimeout, func(ctx context.Context, peer wire.VolumesClient) (err error) {
		answer, err = peer.Locate(ctx, volume)
		return err
	})
	return answer, err
}

// fromHome reports whether it is the home itself that speaks.
func fromHome(l *wire.Location) bool { return l != nil && l.GetHome() == l.GetVolume().GetFrom() }

// search asks the other nodes for a volume until its home answers. Without that it fails, and returns the latest that
// any node knows.
func (c *Config) search(ctx context.Context, volume *wire.VolumeRef) (latest *wire.Location, _ error) {
	ctx, found := context.WithCancel(ctx)
	defer found()
	var mu sync.Mutex
	var silent []string
	var broken error
	var asking errgroup.Group
	asking.SetLimit(askedAtOnce)
	for _, node := range c.Node.Members.All() {
		if node == volume.GetFrom() || ctx.Err() != nil {
			continue
		}
		asking.Go(func() error {
			answer, err := c.locate(ctx, node, volume)
			mu.Lock()
			defer mu.Unlock()
			switch code := status.Code(err); {
			case fromHome(answer):
				latest = answer
				found()
			case err == nil && !fromHome(latest) && answer.GetEpoch() >= latest.GetEpoch():
				latest = answer
			case code == codes.DataLoss:
				broken = err
			case err != nil && code != codes.NotFound && code != codes.Unimplemented:
				silent = append(silent, node)
			}
			return nil
		})
	}
	_ = asking.Wait() // none of them fails
	if fromHome(latest) {
		return latest, nil
	}
	slices.Sort(silent)
	switch {
	case broken != nil:
		return latest, fmt.Errorf("%w: %s", pool.ErrHomeAway, broken.Error())
	case latest != nil:
		return latest, fmt.Errorf("%w: node %s does not answer for it", pool.ErrHomeAway, latest.GetHome())
	case len(silent) > namedNodes:
		silent = append(silent[:namedNodes], "others")
	case len(silent) == 0:
		return nil, fmt.Errorf("%w: no node of the pool has it, so the one that had it has left or was wiped", pool.ErrHomeAway)
	}
	return nil, fmt.Errorf("%w: none of the nodes that answer has it, and these do not: %s", pool.ErrHomeAway, strings.Join(silent, ", "))
}

// findHome brings what the node knows of the home up to date. It follows each node's word to the next, and asks all nodes
// only if that leads nowhere. It fails unless the home has answered.
func (v *Volume) findHome(ctx context.Context) error {
	for {
		st := v.state.Load()
		if st.Home == "" {
			return nil
		}
		answer, err := v.config.locate(ctx, st.Home, v.ref())
		if err == nil && answer.GetEpoch() < st.Epoch { // it has yet to hear that it is the home
			answer, err = v.announce(ctx, st.Home)
		}
		if err != nil && v.forwarder.maySearch() {
			answer, _ = v.config.search(ctx, v.ref())
		}
		if answer != nil {
			// A node that cannot store a new epoch, as on a full disk, can still forward to the home that it knows.
			if err := v.learn(ctx, answer); err != nil && (answer.GetHome() != st.Home || answer.GetSize() > st.Size) {
				return err
			}
		}
		switch now := v.state.Load(); {
		case fromHome(answer) && answer.GetEpoch() >= st.Epoch:
			return nil
		case now.Epoch > st.Epoch:
		case status.Code(err) == codes.NotFound:
			return fmt.Errorf("%w: node %s no longer has it: %w", pool.ErrHomeAway, st.Home, errHomeGone)
		case status.Code(err) == codes.DataLoss:
			return fmt.Errorf("%w: %s: %w", pool.ErrHomeAway, err.Error(), errHomeGone)
		case !slices.Contains(v.config.Node.Members.All(), st.Home):
			return fmt.Errorf("%w: node %s has left the pool: %w", pool.ErrHomeAway, st.Home, errHomeGone)
		default:
			return fmt.Errorf("%w: node %s does not answer for it", pool.ErrHomeAway, st.Home)
		}
	}
}

var errHomeGone = errors.New("what it wrote is out of reach")

// adopt calls use with the node's record of a volume that can move, which cannot be forgotten meanwhile. If there is none, it
// finds the volume's home and makes one that points there. It never makes the volume itself.
func (s *Set) adopt(ctx context.Context, id string, use func(*Volume) error) (v *Volume, err error) {
	if err := pool.CheckName("a volume", id); err != nil {
		return nil, err
	}
	err = s.locks.Do(ctx, id, func() error {
		if v, err = s.Get(id); errors.Is(err, fs.ErrNotExist) {
			v, err = s.makeForwarder(ctx, id)
		}
		if err != nil {
			return err
		}
		if !v.movable() {
			return fmt.Errorf("volume %q is not movable", id)
		}
		if err := v.identify(ctx); err != nil {
			return err
		}
		v.move.touch()
		return use(v)
	})
	return v, err
}

func (s *Set) makeForwarder(ctx context.Context, id string) (*Volume, error) {
	at, err := s.config.search(ctx, &wire.VolumeRef{Id: id, From: s.config.Node.Members.Self()})
	if err != nil {
		return nil, fmt.Errorf("volume %q must wait, since %w", id, err)
	}
	d := description{Size: at.GetSize(), location: location{Identity: at.GetVolume().GetIdentity(), Home: at.GetHome(), Epoch: at.GetEpoch()}}
	if err = json.Unmarshal(at.GetSpec(), &d.Spec); err != nil {
		return nil, fmt.Errorf("the spec of volume %q from node %s: %w", id, at.GetHome(), err)
	}
	d.Spec.ID = id
	v, err := s.make(d)
	if err != nil {
		return nil, fmt.Errorf("recording volume %q: %w", id, err)
	}
	s.set(entry{volume: v, spec: d.Spec})
	return v, nil
}

func (v *Volume) movable() bool {
	return v.state.Load().Spec.Movable || v.config.Node.Members.State().Settings.AllVolumesMove
}
