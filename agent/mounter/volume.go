package mounter

import (
	"fmt"
	"slices"
	"sync/atomic"
)

// target is one place at which a volume is mounted.
type target struct {
	Mount
	// named is the target as the caller spelt it.
	named string
}

// volume is an export as this node has it: one FUSE mount, however many targets show it.
//
// It outlasts its last target for as long as anything holds that mount. KubeVirt binds a hot-plugged disk.img into the VM's
// pod, and later deletes the pod that it took the file from.
type volume struct {
	// The export, its socket and the mode are those of first, which never changes.
	first Mount
	// session is nil while there is no FUSE mount. Only a call that has the export's turn sets it.
	session atomic.Pointer[session]

	// These are guarded by the table. A target is listed from before it is mounted until it is gone.
	targets []target
	// last is the target that was removed last.
	last target

	// These belong to the call that has the export's turn.
	device uint64 // the writable loop device when it was last seen, or 0
	joined bool   // there has been a second target
}

func newVolume(at target) *volume { return &volume{first: at.Mount, targets: []target{at}} }

// index returns a target's place in targets, or -1.
func (v *volume) index(path string) int {
	return slices.IndexFunc(v.targets, func(at target) bool { return at.Target == path })
}

// gone reports whether nothing can reach the export through the volume any more.
func (v *volume) gone() bool {
	if s := v.session.Load(); s != nil {
		return s.ended()
	}
	return len(v.targets) == 0
}

// plain reports whether the volume has its first target, and has never had another.
func (v *volume) plain() bool { return !v.joined && len(v.targets) == 1 }

// conflict tells a caller that wants the export for itself where it is.
func (v *volume) conflict() error {
	if len(v.targets) == 0 {
		return fmt.Errorf("%w: a process or a bind mount still holds volume %s, which was at %s", ErrConflict, v.first.Export, v.last.Target)
	}
	return fmt.Errorf("%w: volume %s is mounted at %s", ErrConflict, v.first.Export, v.targets[0].Target)
}
