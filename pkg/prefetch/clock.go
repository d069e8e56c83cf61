package prefetch

import "time"

// instanceClock tells how far an instance has come. It starts at the first read and stands still while the instance
// waits for a chunk, so its times are those of a boot that never waits, however slow the disks were.
type instanceClock struct {
	since   time.Time // zero before the first read
	elapsed time.Duration
	waits   int
}

func (c *instanceClock) now() time.Duration {
	if c.waits > 0 || c.since.IsZero() {
		return c.elapsed
	}
	return c.elapsed + time.Since(c.since)
}

// read notes a read. The clock moves on a little even during a wait, so that times keep the order of the reads.
func (c *instanceClock) read() {
	if c.since.IsZero() {
		c.since = time.Now()
		return
	}
	c.elapsed += time.Microsecond
}

// wait notes that the number of waits has changed by delta.
func (c *instanceClock) wait(delta int) {
	if !c.since.IsZero() {
		c.elapsed, c.since = c.now(), time.Now()
	}
	c.waits += delta
}
