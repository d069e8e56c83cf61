package mounter

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

func TestStuckMountsLeaveOthersAShareOfMemory(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		var all atomic.Int64
		stuck, alsoStuck, working := newRequestBudget(&all), newRequestBudget(&all), newRequestBudget(&all)
		stuck.acquire(maxBuffered)
		alsoStuck.acquire(maxBuffered)

		working.acquire(ownBuffered / 2)
		working.awaitShare()
		for name, makeRoom := range map[string]func(){
			"its own request ends":  func() { working.release(maxRequest) },
			"another mount goes on": func() { stuck.release(maxBuffered); time.Sleep(recheckAfter) },
		} {
			working.acquire(maxRequest)
			var admitted atomic.Bool
			go func() { working.awaitShare(); admitted.Store(true) }()
			time.Sleep(time.Minute)
			if admitted.Load() {
				t.Fatalf("a mount reads on, with %d bytes in all requests", all.Load())
			}
			makeRoom()
			synctest.Wait()
			if !admitted.Load() {
				t.Fatalf("a mount is held back after %s", name)
			}
			stuck.acquire(maxBuffered - stuck.own.Load())
		}
	})
}
