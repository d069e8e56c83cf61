package mounter

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

func TestStuckMountsLeaveOthersAShareOfMemory(t *testing.T) {
	for name, makeRoom := range map[string]func(working, stuck *requestBudget){
		"its own request ends":  func(working, _ *requestBudget) { working.release(maxRequest) },
		"another mount goes on": func(_, stuck *requestBudget) { stuck.release(maxBuffered); time.Sleep(recheckAfter) },
	} {
		t.Run(name, func(t *testing.T) {
			testenv.InVirtualTime(t, func(t *testing.T) {
				var all atomic.Int64
				stuck, alsoStuck, working := newRequestBudget(&all), newRequestBudget(&all), newRequestBudget(&all)
				stuck.acquire(maxBuffered)
				alsoStuck.acquire(maxBuffered)

				working.acquire(ownBuffered / 2)
				working.awaitShare()
				working.acquire(maxRequest)
				var admitted atomic.Bool
				go func() { working.awaitShare(); admitted.Store(true) }()
				time.Sleep(time.Minute)
				if admitted.Load() {
					t.Fatalf("a mount reads on, with %d bytes in all requests", all.Load())
				}
				makeRoom(working, stuck)
				synctest.Wait()
				if !admitted.Load() {
					t.Fatal("the mount is still held back")
				}
			})
		})
	}
}
