package volume

import (
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
)

// rollouts knows when each rollout reached the node, for as long as it has a volume here or one in the making. The
// zero value knows none.
type rollouts struct {
	mu      sync.Mutex
	present map[rolloutKey]*rollout
}

type rolloutKey struct{ namespace, rollout string }

type rollout struct {
	since   time.Time
	volumes int
}

// join returns when the spec's rollout reached the node. leave takes the volume out again, however often it is called.
func (r *rollouts) join(spec pool.VolumeSpec) (since time.Time, leave func()) {
	if spec.Rollout == "" {
		return time.Now(), func() {}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	key := rolloutKey{spec.Namespace, spec.Rollout}
	if r.present == nil {
		r.present = map[rolloutKey]*rollout{}
	}
	if r.present[key] == nil {
		r.present[key] = &rollout{since: time.Now()}
	}
	r.present[key].volumes++
	return r.present[key].since, sync.OnceFunc(func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.present[key].volumes--; r.present[key].volumes == 0 {
			delete(r.present, key)
		}
	})
}
