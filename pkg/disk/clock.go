package disk

import "time"

// Clock is the passing of time, real or simulated.
type Clock interface {
	Now() time.Time
	Sleep(d time.Duration)
}

// SystemClock is the [Clock] of package time. Under testing/synctest it runs in virtual time.
type SystemClock struct{}

// Now returns the current time.
func (SystemClock) Now() time.Time { return time.Now() }

// Sleep pauses the calling goroutine.
func (SystemClock) Sleep(d time.Duration) { time.Sleep(d) }
