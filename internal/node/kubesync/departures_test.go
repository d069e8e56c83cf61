package kubesync

import (
	"testing"
	"time"

	"k8s.io/client-go/tools/cache"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
)

// An agent asks only the nodes that have an entry before it calls a chunk lost.
func TestNewAgentWaitsOnceForAFormerOwnerThatItNeverKnew(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		first, _, err := pool.NewLayout("pool").Next(map[string]int64{"former": 1 << 30}, 1)
		check(t, err)
		layout, _, err := first.Next(map[string]int64{"new": 1 << 30}, 1)
		check(t, err)
		start := func() *view {
			return &view{nodes: informerCache[v1alpha1.StorageNode]{store: cache.NewStore(cache.MetaNamespaceKeyFunc)}}
		}
		var state pool.State
		wantWaiting := func(when string, v *view, want bool) {
			t.Helper()
			state = pool.State{Layout: layout, Addresses: v.addressesOf("default", layout, state)}
			v.departures.forget(state.Addresses, v, &v1alpha1.ImageRepository{}, layout)
			if _, got := state.Addresses["former"]; got != want {
				t.Errorf("%s, the agent waits: %t", when, got)
			}
		}
		v := start()
		wantWaiting("at first", v, true)
		time.Sleep(returnPatience / 2)
		wantWaiting("within the minute", v, true)
		<-v.departures.due
		wantWaiting("after the minute", v, false)
		wantWaiting("after a restart", start(), false)
	})
}
