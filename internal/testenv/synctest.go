package testenv

import (
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"testing/synctest"
)

// InVirtualTime is [synctest.Test], made safe for the race detector. It is not for tests that call t.Parallel.
func InVirtualTime(t *testing.T, test func(*testing.T)) {
	t.Helper()
	SerializeTimers(t)
	synctest.Test(t, test) //nolint:forbidigo // the one place that may
}

// SerializeTimers keeps the process on one processor until t ends, if the race detector is on. A test calls it before
// it has a library start a synctest bubble.
//
// Go 1.26 gives all timers of a bubble one context of the detector, and fires a timer that is already due on the
// goroutine that asks for it. Two at once corrupt the detector and crash the process (golang/go#78156). The detector
// goes by the order that synchronisation imposes, so it finds races on one processor too.
func SerializeTimers(t *testing.T) {
	info, ok := debug.ReadBuildInfo()
	if ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		before := runtime.GOMAXPROCS(1)
		t.Cleanup(func() { runtime.GOMAXPROCS(before) })
	}
}
