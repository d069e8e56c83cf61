package evict

import (
	"time"

	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// A chunk outlives its time to live by a jitter of up to that time divided by jitterDivisor.
	jitterDivisor = 10
	// Expire looks at so many entries for each that it may remove.
	looksPerExpiry = 16
)

// Expired reports whether the chunk is held and has gone unused for longer than its time to live.
func (x *Index) Expired(digest image.Digest, now time.Duration) bool {
	e := x.find(digest)
	return e != nil && x.expired(e, now)
}

// Expire removes and returns at most limit expired chunks, in time proportional to limit. The next call resumes where
// this one stopped, so entries that jitter has spared never hide those behind them.
func (x *Index) Expire(now time.Duration, limit int) (expired []image.Digest) {
	if x.cursor == nil {
		x.cursor = x.byUse.oldest
	}
	for looks := limit * looksPerExpiry; looks > 0 && len(expired) < limit; looks-- {
		e := x.cursor
		if e == nil || !x.due(e, now) {
			x.cursor = nil
			break
		}
		x.cursor = e.links[indexLane].newer
		if x.expired(e, now) {
			x.remove(e)
			expired = append(expired, e.digest)
		}
	}
	return expired
}

// due reports whether an entry would have expired but for its jitter.
func (x *Index) due(e *entry, now time.Duration) bool { return x.ttl > 0 && now-e.used >= x.ttl }

// expired draws the jitter from the chunk and the instant of its last use. So it needs no storage, and neither the
// chunks of one rollout nor the nodes that hold one chunk expire together.
func (x *Index) expired(e *entry, now time.Duration) bool {
	if !x.due(e, now) {
		return false
	}
	jitter := mix(e.digest.Key()+uint64(e.used)) % uint64(x.ttl/jitterDivisor+1)
	return now-e.used-x.ttl >= time.Duration(jitter)
}

// mix spreads every bit of v over the result. It is the finaliser of SplitMix64.
func mix(v uint64) uint64 {
	v = (v ^ v>>30) * 0xbf58476d1ce4e5b9
	v = (v ^ v>>27) * 0x94d049bb133111eb
	return v ^ v>>31
}
