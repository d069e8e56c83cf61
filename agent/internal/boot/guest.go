package boot

import (
	"context"
	"time"

	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
)

// watchInterval is how often a guest is looked at. Its times come from its reads, and do not depend on this.
const watchInterval = 250 * time.Millisecond

// guest is the state of a boot that readiness does not end: that of a virtual machine, or of a pod that was Ready
// before it had read.
type guest struct {
	// ready is when the pod was Ready, and zero for a virtual machine. connected is when its guest agent connected.
	ready, connected time.Time
	// probing holds until the guest begins. origin is the scheduler's time then, which a probe may have set going.
	probing bool
	origin  time.Duration
	// before and after are readings of Node.Queued from just outside the guest's reads.
	before, after queueReading
}

type queueReading struct {
	at     time.Time
	queued time.Duration
}

// span is the time that a boot took.
type span struct {
	from, to time.Time
	end      pool.BootEnd
}

// Await takes an event of the instance, and returns when the boot has ended or ctx has. It reports false unless this
// call ended the boot and there was something to time.
func (b *Boot) Await(ctx context.Context, event pool.InstanceEvent) (_ pool.Boot, timed bool) {
	b.collectHits()
	switch {
	case event == pool.GuestMigrated:
		b.End()
		return pool.Boot{}, false
	case !b.followGuest(event):
		timed = !b.ended.Swap(true)
		return b.End(), timed
	}
	for !b.ended.Load() {
		if s, queued, over := b.judge(queueReading{time.Now(), b.node.Queued()}); over {
			timed = !b.ended.Swap(true) && !s.from.IsZero()
			return b.end(s, queued), timed
		}
		if !wake.Sleep(ctx, watchInterval) {
			break
		}
		b.collectHits()
	}
	return pool.Boot{}, false
}

// Missed reports whether the time ran out before the instance had started, as it may while a container image is pulled.
func (b *Boot) Missed() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.Over() && !b.ended.Load() && b.guest == nil && !b.activity.used
}

// followGuest notes an event, and reports false if that is the readiness of a pod which has read.
func (b *Boot) followGuest(event pool.InstanceEvent) bool {
	now := time.Now()
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.guest == nil {
		if event == pool.PodReady && b.activity.used {
			return false
		}
		b.guest = &guest{probing: !b.activity.begun, before: queueReading{b.began, b.queued}}
		if event == pool.PodReady {
			b.guest.ready = now
		}
		if b.activity.begun {
			b.limitFrom(b.activity.first)
		} else {
			b.limitFrom(now)
		}
	}
	if event == pool.GuestAgentConnected && b.guest.connected.IsZero() {
		b.guest.connected = now
	}
	return true
}

// limitFrom moves the start of the time limit, unless that has run out. It needs mu.
func (b *Boot) limitFrom(start time.Time) {
	if b.limit.Stop() {
		b.deadline = start.Add(timeLimit)
		b.limit.Reset(time.Until(b.deadline))
	}
}

// judge reports whether a guest's boot is over. If so, it returns its span, which is zero if the guest never began,
// and for how much of that some task on the node waited for a processor.
func (b *Boot) judge(now queueReading) (s span, queued time.Duration, over bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	a, g := &b.activity, b.guest
	expired := !now.at.Before(b.deadline)
	switch {
	case a.quiet(now.at) && (!expired || a.quiet(b.deadline)): // no read is seen after the deadline
		s = span{a.first, a.last, pool.EndQuiet}
	case expired && a.begun:
		s = span{a.first, a.last, pool.EndTimeLimit}
	case expired && !g.ready.IsZero():
		s = span{b.began, g.ready, pool.EndReady}
	case expired:
	case !g.connected.IsZero():
		s, g.after = span{a.first, g.connected, pool.EndGuestAgent}, now
	default:
		if !a.begun {
			g.before = now
		} else if !g.after.at.After(a.last) {
			g.after = now
		}
		return span{}, 0, false
	}
	if window := g.after.at.Sub(g.before.at); window > 0 {
		queued = time.Duration(float64(g.after.queued-g.before.queued) / float64(window) * float64(s.to.Sub(s.from)))
	}
	return s, queued, true
}

// profileTime turns the scheduler's time of a read into the profile's, in which all probes come at 0 and the guest
// follows at once. The wait between them differs from one instance to the next.
func (b *Boot) profileTime(elapsed time.Duration) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	g := b.guest
	if g == nil {
		return max(0, elapsed)
	}
	if g.probing {
		g.origin, g.probing = elapsed, !b.activity.begun
	}
	return max(0, elapsed-g.origin)
}
