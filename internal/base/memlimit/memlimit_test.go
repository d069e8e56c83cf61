package memlimit

import (
	"context"
	"math"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

const base, slack = 176 << 20, 48 << 20

func TestMemoryLimitFollowsTheCache(t *testing.T) {
	runtime.GC()
	before := debug.SetMemoryLimit(-1)
	for _, test := range []struct {
		name, environment string
		cache, want       int64
	}{
		{"a cache", "", 1 << 30, 1<<30 + base},
		{"no cache", "", 0, base},
		{"an endless cache", "", math.MaxInt64, math.MaxInt64},
		{"GOMEMLIMIT", "3GiB", 1 << 30, before},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Setenv("GOMEMLIMIT", test.environment)
			testenv.InVirtualTime(t, func(t *testing.T) {
				ctx, stop := context.WithCancel(t.Context())
				var cache atomic.Int64
				cache.Store(64 << 20)
				go Budget{Base: base, Cache: cache.Load, Slack: slack}.Keep(ctx)
				synctest.Wait()
				cache.Store(test.cache)
				time.Sleep(2 * interval)
				if got := debug.SetMemoryLimit(-1); got != test.want {
					t.Errorf("the limit is %d, want %d", got, test.want)
				}
				stop()
				synctest.Wait()
				if got := debug.SetMemoryLimit(-1); got != before {
					t.Errorf("the limit is left at %d, want %d", got, before)
				}
			})
		})
	}
}

func TestHeapHasRoomToGrowBeyondTheBudget(t *testing.T) {
	t.Setenv("GOMEMLIMIT", "")
	defer runtime.GC() // so that other tests do not find it in use
	inUse := make([]byte, 2*base)
	testenv.InVirtualTime(t, func(t *testing.T) {
		for range 2000 {
			go func() {
				var stack [16 << 10]byte
				<-t.Context().Done()
				runtime.KeepAlive(&stack)
			}()
		}
		synctest.Wait()
		runtime.GC()
		go Budget{Base: base, Slack: slack}.Keep(t.Context())
		synctest.Wait()
		heap := []metrics.Sample{{Name: "/gc/heap/goal:bytes"}, {Name: "/gc/heap/live:bytes"}}
		metrics.Read(heap)
		if room := heap[0].Value.Uint64() - heap[1].Value.Uint64(); room < slack*3/4 || room > 2*slack {
			t.Errorf("the next collection is due after %d bytes", room)
		}
	})
	runtime.KeepAlive(inUse)
}
