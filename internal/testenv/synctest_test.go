package testenv_test

import (
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

// With synctest.Test in its place, this crashes the race detector in most runs on an idle machine.
func TestOverdueTimersOfOneBubbleMayFireTogether(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		var goroutines sync.WaitGroup
		for range 8 {
			goroutines.Go(func() {
				for range 20_000 {
					due := time.Now().Add(time.Millisecond)
					timer := time.NewTimer(time.Millisecond)
					time.Sleep(2 * time.Millisecond)
					if fired := <-timer.C; !fired.Equal(due) {
						t.Errorf("a timer due at %v fired at %v", due, fired)
						return
					}
				}
			})
		}
		goroutines.Wait()
	})
}
