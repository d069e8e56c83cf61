package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"reflect"
	"slices"

	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/pool"
)

// all is the weight of the semaphores that admit many users or one.
const all = math.MaxInt32

// description is what a volume's folder says of it. Each step of a snapshot or a move is one replacement of it.
type description struct {
	Spec pool.VolumeSpec `json:"spec"`
	Size int64           `json:"size"`
	Boot *pool.Boot      `json:"boot,omitempty"`
	// Layers lists the overlays that this node has, the lowest first.
	Layers []layer `json:"layers,omitempty"`
	location
}

// location is what a node knows of a volume's home.
type location struct {
	// Identity is random, and tells the volume from others that have had its ID. One of the first release gets it late.
	Identity string `json:"identity,omitempty"`
	// Home is the node that is the home in Epoch, or empty if that is this one. An epoch has one home, for good.
	Home  string `json:"home,omitempty"`
	Epoch uint64 `json:"epoch,omitempty"`
	// Published says that the volume is attached to this node.
	Published bool `json:"published,omitempty"`

	// Users lists, at the home, the nodes that a claim has been attached to and that may still use it.
	Users []string `json:"users,omitempty"`
	// MovingTo is set at the home while it may yet give the next epoch to that node.
	MovingTo string `json:"movingTo,omitempty"`
	// Unconfirmed is set at a former home until it knows that Home has heard of its epoch. Its layers stay until then.
	Unconfirmed bool `json:"unconfirmed,omitempty"`
	// Sealed is the epoch for which this node has a whole copy, until it hears who was given that epoch.
	Sealed uint64 `json:"sealed,omitempty"`
}

// restart fills in what the first release left out, and drops what was to last only as long as the agent's process.
func (d *description) restart() {
	if d.Home == "" && len(d.Layers) == 0 {
		d.Layers = firstLayer()
	}
	for i, l := range d.Layers {
		if !l.Cut.Kept {
			d.Layers[i].Cut = cut{}
		}
	}
}

// state is a volume at one moment. It is read-only: a change makes a new one.
type state struct {
	description
	// layers has the open overlay of each of Layers, or none once the volume has left the node.
	layers overlay.Stack
	// failure is why the volume has stopped, if it has.
	failure error
}

// serves says why this node's layers are not the volume's.
func (st *state) serves() error {
	if st.failure == nil && st.Home != "" {
		return pool.ErrNotHome
	}
	return st.failure
}

// onLayers runs a use of the volume's layers that can be repeated. A layer is discarded only after it has left the state,
// so the result counts if the state is the same afterwards.
func (v *Volume) onLayers(use func(overlay.Stack) error) error {
	for {
		st := v.state.Load()
		if err := st.serves(); err != nil {
			return err
		}
		if err := use(st.layers); v.state.Load() == st {
			return err
		}
	}
}

// route runs an operation here or at another home, and begins it again if the home changes meanwhile.
func (v *Volume) route(here, there func() error) error {
	for {
		if err := here(); !errors.Is(err, pool.ErrNotHome) {
			return err
		}
		if err := there(); !errors.Is(err, errHome) {
			return err
		}
	}
}

// update durably changes the state.
func (v *Volume) update(ctx context.Context, edit func(*state) error) error {
	return with(ctx, v.saving, 1, func() error { return v.edit(edit) })
}

// edit is update for a caller that holds saving.
func (v *Volume) edit(edit func(*state) error) error {
	next, err := v.save(edit)
	if err == nil {
		v.state.Store(next)
	}
	return err
}

// save stores an edited copy of the state, and leaves it to the caller to put it in force. It needs saving.
func (v *Volume) save(edit func(*state) error) (*state, error) {
	before := v.state.Load()
	if before.failure != nil {
		return nil, before.failure
	}
	if v.life.Err() != nil {
		return nil, fmt.Errorf("volume %q: %w", v.id, fs.ErrClosed)
	}
	next := *before
	next.Layers, next.Users, next.layers = slices.Clone(next.Layers), slices.Clone(next.Users), slices.Clone(next.layers)
	if err := edit(&next); err != nil {
		return nil, err
	}
	if reflect.DeepEqual(next.description, before.description) {
		return before, nil
	}
	if err := record.Write(v.config.FS, v.config.path(v.id, descriptionFile), next.description); err != nil {
		return nil, v.afterFailedSave(before, err)
	}
	return &next, nil
}

// afterFailedSave stops the volume unless its file still says where its data is as the state does. Otherwise a restart
// would find writes in the wrong layer, or at the wrong home.
func (v *Volume) afterFailedSave(before *state, cause error) error {
	cause = fmt.Errorf("saving the description of volume %q: %w", v.id, cause)
	var found description
	if err := record.Read(v.config.FS, v.config.path(v.id, descriptionFile), &found); err == nil {
		found.restart()
		sameLayer := func(a, b layer) bool { return a.Folder == b.Folder && (!a.Cut.Kept || a.Cut.ImageID == b.Cut.ImageID) }
		if found.Home == before.Home && found.Epoch == before.Epoch && found.Sealed == before.Sealed && slices.EqualFunc(found.Layers, before.Layers, sameLayer) {
			return cause
		}
	}
	stopped := *before
	stopped.failure = fmt.Errorf("the volume has stopped until its agent restarts: %s", cause.Error())
	v.state.Store(&stopped)
	v.resetMap()
	return stopped.failure
}
